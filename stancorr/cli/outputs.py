"""The tables, saved fits, figures and report that the command writes."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stancorr.checks.agreement import Agreement
from stancorr.detection.result import Detection
from stancorr.inputs.recording import Recording
from stancorr.results.comparison import Comparison, compare
from stancorr.results.curve_fit import CurveFit
from stancorr.results.study_fit import StudyFit

from .conditions import one_condition
from .plan import Plan
from .saving import save_figure, save_table, tags, warn_of_missing_letters

# With rank=, tables of more rows than this are cut to the pairs among a few channels.
_MOST_ROWS, _FEW_CHANNELS = 500_000, 12

Tables = dict[str, list[pd.DataFrame]]


def write(
    folder: Path,
    plan: Plan,
    fits: dict[str, Any],
    *,
    recording: Recording | None = None,
    detection: Detection | None = None,
    agreements: Mapping[str, Agreement] = {},
    notes: Sequence[str] = (),
) -> list[str]:
    """Write the results of the models that have a fit, and return a summary's lines.

    ``notes`` are the warnings for the report, to which those given here may still be added.
    """
    import matplotlib

    matplotlib.use("agg")
    from stancorr.report.page import write_report

    first = next(iter(fits.values()))
    study = first if isinstance(first, StudyFit) else None
    levels = [name for contrast in plan.contrasts for name in contrast[:3]]
    warn_of_missing_letters([*dict.fromkeys([*first.channels, *fits, *levels])])
    tables: Tables = defaultdict(list)
    channels = _write_patterns(folder, first, tables, detection) if plan.patterns else None

    parts = fits
    if study is not None and plan.design is not None and plan.conditions != [""]:
        study.save(folder / "fit.nc")
        parts = {name: one_condition(study, plan.design, name) for name in plan.conditions}
    for name, part in parts.items():
        _write_fit(folder, plan, name, part, channels)
        whole = study or part
        made = {file: getattr(part, file)(channels=channels) for file in plan.tables}
        made["diagnostics"] = whole.diagnostics().reset_index()
        for file, table in made.items():
            tables[file].append(table.assign(condition=name) if name else table)
    if study is not None:
        _write_study(folder, plan, study, tables, channels)

    contrasts = []
    for factor, a, b, figure in plan.contrasts:
        if study is not None:
            try:
                result = study.contrast(factor, a, b, channels=channels)
            except ValueError as error:
                warnings.warn(f"no contrast of {factor}: {error}", stacklevel=1)
                continue
        elif a in fits and b in fits:
            result = compare(fits[a], fits[b], names=(a, b))
        else:
            continue
        save_figure(result.plot(), folder / figure)
        for file, table in _contrast_tables(result).items():
            tables[file].append(table.assign(condition_a=a, condition_b=b, factor=factor))
        contrasts.append(result)
    if detection is not None:
        tables["detection"].append(detection.table)
        save_figure(detection.plot(), folder / "detection.png")
    for name, check in agreements.items():
        table = check.table.reset_index().assign(verdict=check.verdict, baseline=check.samplers[1])
        tables["agreement"].append(table.assign(condition=name) if name else table)
    for file, each in tables.items():
        save_table(pd.concat([part for part in each if len(part)] or each), folder / f"{file}.csv")
    write_report(
        folder / "report.html",
        fits,
        recording=recording,
        detection=detection,
        contrasts=contrasts,
        agreements=agreements,
        notes=notes,
    )
    summary = [x for name, fit in fits.items() for x in _verdicts(name, fit, agreements.get(name))]
    return summary + [repr(each) for each in (*contrasts, detection) if each is not None]


def _write_fit(
    folder: Path, plan: Plan, name: str, fit: CurveFit, channels: list[str] | None
) -> None:
    tag = tags(plan.conditions)[name]
    fit.save(folder / f"fit{tag}.nc")
    save_figure(fit.plot(channels=channels and channels[:6]), folder / f"{plan.tables[0]}{tag}.png")
    save_figure(fit.plot_heatmap(channels=channels), folder / f"heatmap{tag}.png")


def _contrast_tables(result: Comparison) -> dict[str, pd.DataFrame]:
    if result.fits[0].settings.get("steady"):
        return {"difference": result.ranked()}
    joint = result.difference(simultaneous=True)
    difference = result.difference().assign(
        simultaneous_lower=joint["lower"], simultaneous_upper=joint["upper"]
    )
    others = {name: getattr(result, name)() for name in ("intervals", "frobenius", "timing")}
    return {"difference": difference, **others}


def _write_study(
    folder: Path, plan: Plan, fit: StudyFit, tables: Tables, channels: list[str] | None
) -> None:
    for name, figure in plan.slopes.items():
        tables["slope"].append(fit.slope(name, channels=channels).assign(covariate=name))
        save_figure(fit.plot_slope(name, channels=channels and channels[:6]), folder / figure)
    if "units" in fit.idata:
        tables["subjects"].append(fit.table(by=fit.settings["group"], channels=channels))
    if fit._stored_name("posterior", "unit_sd"):
        tables["variation"].append(fit.variation())


def _write_patterns(
    folder: Path, fit: Any, tables: Tables, detection: Detection | None
) -> list[str] | None:
    """Also return the channels that the other tables keep to, or None for all."""
    patterns = fit.patterns()
    tables["patterns"].append(patterns.loadings)
    tables["pattern_curves"].append(patterns.curves)
    save_figure(patterns.plot(), folder / "patterns.png")
    count = len(fit.channels)
    curves = len(patterns.curves) // patterns.curves["pattern"].nunique()
    if count <= _FEW_CHANNELS or curves * count * (count - 1) // 2 <= _MOST_ROWS:
        return None
    if detection is not None:
        ranked = detection.table.sort_values(["p_familywise", "p"], kind="stable")
        names, why = np.ravel(ranked[["a", "b"]]), "of the pairs with the smallest p"
    else:
        loadings = patterns.loadings.assign(size=patterns.loadings["mean"].abs())
        place = loadings.groupby("pattern")["size"].rank(ascending=False)
        names, why = (
            loadings["channel"][place.sort_values(kind="stable").index],
            "that lead the patterns",
        )
    channels = list(dict.fromkeys(names))[:_FEW_CHANNELS]
    warnings.warn(
        f"of {count} channels, the tables of curves hold only the {len(channels)} {why}. For any "
        "other pair, load fit.nc with stancorr.load and call its correlation(pairs=...)",
        stacklevel=1,
    )
    return channels


def _verdicts(name: str, fit: CurveFit, check: Agreement | None) -> Iterator[str]:
    worst = fit._worst()
    weight = fit.settings.get("weight", 1)
    yield (
        f"{name or 'Fit'}: {'converged' if fit.converged else 'NOT converged'} (correlations: "
        f"R-hat up to {worst['r_hat']:.3f}, bulk ESS from {worst['ess_bulk']:.0f})"
    ) + (f", likelihood weight {weight:.3g}" if weight not in (1, None) else "")
    if audit := fit.settings.get("audit"):
        yield f"  {audit['summary']}"
    if check is not None:
        yield f"  {check._sentence()}"
