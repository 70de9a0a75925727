"""The data and the model of a fit in words, and a paragraph for a paper's methods."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from stancorr.inputs.recording import Recording, listing
from stancorr.inputs.times import format_time
from stancorr.plots.canvas import percent
from stancorr.results.comparison import Comparison
from stancorr.results.curve_fit import CurveFit
from stancorr.results.fit import Fit
from stancorr.results.study_fit import StudyFit

from .findings import PROB, count

CITATION = (
    "Lan, S., Holbrook, A., Elias, G. A., Fortin, N. J., Ombao, H. and Shahbaba, B. Flexible "
    "Bayesian Dynamic Modeling of Correlation and Covariance Matrices. Bayesian Analysis. "
    "doi:10.1214/19-BA1173, arXiv:1711.02869."
)
_LIKELIHOODS = {"normal": "normal", "student-t": "Student-t"}
_PLUGGED_IN = {
    "given": "taken as known",
    "estimated from the data": "estimated beforehand and then taken as known",
    "steady": "estimated beforehand as a constant and then taken as known",
    "empirical": "estimated beforehand at each time and then taken as known",
}


def data_facts(fit: Fit) -> dict[str, str]:
    """What the fit itself knows of its data."""
    if fit.idata.attrs["kind"] == "sphere":
        return {}
    facts = {"Channels": f"{len(fit.channels)}: {listing(fit.channels)}"}
    if (times := fit._grid()[0]) is not None:
        first, last = map(format_time, times[[0, -1]])
        facts["Times"] = f"{len(times):,}, from {first} to {last}"
    if size := _size(fit):
        facts["Data"] = size
    return facts | design_facts(fit)


def design_facts(fit: Fit) -> dict[str, str]:
    """The levels of a study's factors, and how many subjects it has."""
    factors = fit.settings.get("factors") or {}
    facts = {f"Levels of {factor}": listing(levels) for factor, levels in factors.items()}
    if subjects := _subjects(fit):
        facts[f"Levels of {fit.settings['group']}"] = str(subjects)
    return facts


def _subjects(fit: Fit) -> int:
    """The levels of the grouping factor are counted, and never named. 0 if they are unknown."""
    if not isinstance(fit, StudyFit) or "units" not in fit.idata:
        return 0
    column = fit._column_names()[fit.settings["group"]]
    return len({tags[column] for tags in fit._tags(fit.idata["units"].dataset, "unit")})


def model_text(fit: Fit) -> str:
    """The model as it prints, or its options if the fit did not keep that."""
    settings = fit.settings
    lines = (f"{name}: {value}" for name, value in settings.items() if value is not None)
    return str(settings.get("description") or "\n".join(lines))


def checks(fit: Fit) -> pd.DataFrame:
    """The diagnostics, each beside its limit and under a heading that needs no manual."""
    headings = {"r_hat": "R-hat", "max_r_hat": "at most", "ess_bulk": "bulk ESS"}
    headings |= {"min_ess": "at least", "ess_tail": "tail ESS", "min_ess_tail": "at least"}
    table = fit.diagnostics().round({"ess_bulk": 0, "ess_tail": 0})
    return table[[*headings, "converged"]].reset_index().rename(columns=headings)


def paragraph(
    fits: Mapping[str, Fit],
    recording: Recording | None,
    contrasts: Sequence[Comparison],
    detection: Any,
    measure: str | None = None,
) -> str:
    """Several fits share one paragraph, which says what is particular to each by its name."""
    first = next(iter(fits.values()))
    software = f"stancorr {first.idata.attrs['inference_library_version']}"
    sentences = []
    if recording is not None and recording.steps:
        sentences.append(f"The data were prepared as follows: {'; '.join(recording.steps)}.")
    if first.idata.attrs["kind"] == "sphere":
        sentences.append(f"A Stan program with parameters on spheres was fitted with {software}.")
    else:
        quantity, timed = first._quantity(measure), len(first._grid()[1]) > 1
        what = "correlations" if quantity.name == "correlation" else f"values of {quantity.title}"
        what = f"Time-varying {what}" if timed else what[0].upper() + what[1:]
        sentences.append(
            f"{what} among {count(len(first.channels), 'channel')} were estimated with "
            f"{software}, which builds on the Bayesian model of Lan et al."
        )
    each = {name: [*_model(fit), *_sampling(fit)] for name, fit in fits.items()}
    shared = [line for line in next(iter(each.values())) if all(line in o for o in each.values())]
    sentences += shared
    for name, lines in each.items():
        if own := [line for line in lines if line not in shared]:
            sentences.append(f"For {name}: {' '.join(own)}")
    sentences.append(
        f"Estimates are posterior means with equal-tailed {percent(PROB)} credible intervals."
    )
    if contrasts:
        levels = " or ".join(dict.fromkeys(percent(each.prob) for each in contrasts))
        sentences.append(
            f"A difference was called clear where its {levels} credible interval excluded zero, "
            "with no allowance for the number of pairs."
            if all(each._sides[0].steady for each in contrasts)
            else f"A difference was called clear where its {levels} credible band, simultaneous "
            "over time but not over pairs, excluded zero. Its peak, and its onset (the last "
            "passage through half the peak before it), were measured on each draw and "
            "summarised by their posterior medians."
        )
    if detection is not None:
        how = "; ".join(f"{term}: {text}" for term, text in detection.methods.items())
        sentences.append(
            f"P-values come from stancorr.detect ({how}; seed {detection.seed}), with each term's "
            "family-wise error controlled over times and pairs."
        )
    return " ".join(sentences)


def _size(fit: Fit) -> str:
    sizes = fit.idata["observed_data"].sizes if "observed_data" in fit.idata else {}
    if trials := sizes.get("trial", fit.settings.get("trials")):
        return "one series" if trials == 1 else count(trials, "trial")
    return count(sizes["observation"], "observation") if "observation" in sizes else ""


def _model(fit: Fit) -> list[str]:
    settings: dict[str, Any] = fit.settings
    among = f" from {n} levels of “{settings['group']}”" if (n := _subjects(fit)) else ""
    lines = [f"The fit used {size}{among}."] if (size := _size(fit)) else []
    if settings.get("formula"):
        lines.append(f"The formula was “{settings['formula']}”.")
    if settings.get("group"):
        lines.append(
            f"Population curves are those of a typical {settings['group']}, with any numeric "
            "covariates at their means."
        )
    if "audit" in settings:
        lines.append(settings["audit"]["summary"])
    if settings.get("likelihood") == "edited":  # What follows is known only of a shipped program.
        return [*lines, "The model was an edited Stan program, which this report holds in full."]
    if settings.get("likelihood") in _LIKELIHOODS:
        lines.append(f"The likelihood was multivariate {_LIKELIHOODS[settings['likelihood']]}.")
    if isinstance(fit, CurveFit):
        lines += [*_moments(settings), *_curves(settings)]
    if settings.get("band") or settings.get("groups") or settings.get("zeros"):
        lines.append("Some correlations were fixed at zero.")
    return lines


def _moments(settings: Mapping[str, Any]) -> list[str]:
    """How each channel's mean and sd entered."""
    ways = _PLUGGED_IN | {"process": "inferred as a curve over time"}
    if settings.get("rank"):
        ways["steady"] = "allowed to change only through the patterns"
    mean, sd = (ways.get(settings.get(name, "")) for name in ("mean", "sd"))
    if not (mean and sd):
        return []
    if settings.get("frequencies") and settings["mean"] == "given":  # A rhythm has no mean.
        return [f"Each channel's standard deviation was {sd}."]
    if mean == sd:
        return [f"Each channel's mean was {mean}, as was its standard deviation."]
    return [f"Each channel's mean was {mean}, and its standard deviation was {sd}."]


def _curves(settings: Mapping[str, Any]) -> list[str]:
    """The prior of the correlations, and the allowance for dependent noise."""
    if settings.get("methods"):  # The model's own account of both.
        return [settings["methods"]]
    lines = []
    if settings.get("rank"):
        lines.append(
            "A full steady correlation matrix changed along at most "
            f"{count(settings['rank'], 'spatial pattern')}, each with a Gaussian process as its "
            "curve."
        )
        if settings.get("group"):
            lines.append(
                "Each subject had its own steady matrix, and patterns that scattered around shared "
                "ones. The population's were their means, under random weights on the subjects."
            )
    elif process := settings.get("processes", {}).get("corr"):
        scales = ". Each row had its own" if process.get("per_row") else ","
        kernel = "Matérn" if process["kernel"] == "matern" else process["kernel"]
        lines.append(
            "The rows of the Cholesky factor were built from Gaussian processes, which shared one "
            f"{kernel} kernel{scales} amplitude and length scale."
        )
    weight = settings.get("weight")
    if isinstance(weight, Real) and 0 < float(weight) < 1:
        given = settings.get("weight_source") == "given"
        lines.append(
            f"The likelihood was raised to the power {weight:.3g}, "
            f"{'set by the analyst' if given else 'estimated from the data'}, to allow for "
            "dependence between neighbouring times."
        )
    return lines


def _sampling(fit: Fit) -> list[str]:
    sizes = fit.idata["posterior"].sizes
    sampler = "Markov chain Monte Carlo" if fit.sampler == "stancorr" else fit.sampler
    target = "prior" if fit.settings.get("weight") == 0 else "posterior"
    (r_hat, ess, tail), what = fit._worst(), "correlations" if fit._pairwise() else "variables"
    scope = "a subset of the" if fit.idata.attrs["kind"] == "low_rank" else "the"
    mixed = (
        f"Over {scope} {what}, R-hat was at most {r_hat:.3f}, and the effective "
        f"sample size at least {ess:.0f} in the bulk and {tail:.0f} in the tails."
    )
    extended = (
        f"The chains' length was doubled on failing the checks of convergence, to "
        f"{sizes['draw'] * fit.thin:,} iterations, of which one in {fit.thin} was kept."
    )
    return [
        f"The {target} was sampled by {sampler}, in {count(sizes['chain'], 'chain')} of "
        f"{count(sizes['draw'], 'draw')} after {int(fit.idata.attrs['tune']):,} warm-up "
        f"iterations (seed {fit.seed}).",
        *[extended] * (fit.thin > 1),
        *[mixed] * bool(ess > 0),
        *["The chains did NOT converge."] * (not fit.converged),
        *[f"{count(fit.divergences, 'iteration')} diverged."] * (fit.divergences > 0),
    ]
