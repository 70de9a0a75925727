"""The report: one HTML file that needs no other file, no network and no script."""

import html
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt

from stancorr.checks.agreement import Agreement
from stancorr.detection.result import Detection
from stancorr.inputs.recording import Recording, listing
from stancorr.results.comparison import Comparison, compare
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.results.files import atomic_path
from stancorr.results.fit import Fit
from stancorr.results.study_fit import StudyFit

from . import findings, methods, sections
from .markup import Html, bullets, facts, join, table, tag

# With more levels than this, each is contrasted with the first alone.
_ALL_CONTRASTS = 4
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
h3 { margin: 2rem 0 0.5rem; }
nav a { margin-right: 1rem; color: #005a8e; white-space: nowrap; display: inline-block; }
figure { margin: 1rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption, caption, .aside { color: #555; font-size: 0.9rem; text-align: left; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #e3e3e3; text-align: left; }
.facts th { vertical-align: top; min-width: 6rem; }
.wide { overflow-x: auto; white-space: nowrap; }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; white-space: pre-wrap; }
summary { cursor: pointer; color: #005a8e; }
.alert { background: #fdeee3; border-left: 4px solid #d55e00; padding: 0.6rem 1rem; }
"""
_LIMITS = (
    "Credible bands make no allowance for the number of pairs, so among many pairs a few clear "
    "results can be chance."
)


def write_report(
    path: str | os.PathLike[str],
    fits: Mapping[str, Fit],
    *,
    recording: Recording | None = None,
    detection: Any = None,
    contrasts: Sequence[Comparison] | None = None,
    measure: str | None = None,
    title: str | None = None,
    agreements: Mapping[str, Agreement] = {},
    notes: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """`Fit.report` for several named fits of the same channels, which by default are compared."""
    notes = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    contrasts = [contrasts] if isinstance(contrasts, Comparison) else contrasts
    _check(fits, recording, detection, contrasts)
    # The command has already listed these, in its own words.
    kept = (text for fit in fits.values() for text in fit.settings.get("warnings", ()))
    notes += [text for text in kept if not any(text[:80] in note for note in notes)]
    first, heading, limits = next(iter(fits.values())), "Correlations", []
    if first.idata.attrs["kind"] != "sphere":
        quantity = first._of_pairs(measure)
        heading = heading if quantity.name == "correlation" else quantity.heading
        limits = [tag("p", f"{quantity.note} {_LIMITS}".strip(), class_="aside")]
    title = heading if title is None else str(title)
    with atomic_path(path, overwrite=overwrite) as scratch:
        if contrasts is None:
            contrasts = list(_usual_contrasts(fits, measure, notes))
        with _drawing(notes):
            top = list(sections.summary(first, measure, detection, contrasts)) if limits else []
            found = [] if detection is None else list(sections.of_test(detection, first._grid()[0]))
            found += [part for result in contrasts for part in sections.of_comparison(result)]
            found += [x for name, fit in fits.items() for x in sections.of_fit(name, fit, measure)]
        parts: dict[str, Any] = {
            **({"Summary": top} if top else {}),
            "Data": [*_data(fits, recording), *_history(fits, recording)],
            "Findings": found + limits,
            "Model": _model(fits),
            "Convergence and warnings": _convergence(fits, agreements, notes),
            "Methods": [
                tag("p", methods.paragraph(fits, recording, contrasts, detection, measure)),
                tag("p", methods.CITATION, class_="aside"),
            ],
        }
        shown = [*fits.values(), *(fit for result in contrasts for fit in result.fits)]
        alerts = _alerts(shown, agreements, notes)
        page = _page(title, alerts, {k: join(v) for k, v in parts.items()})
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def _check(fits: Mapping[str, Fit], recording: Any, detection: Any, contrasts: Any) -> None:
    if recording is not None:
        if not isinstance(recording, Recording):
            raise TypeError(
                f"recording must be a Recording, not a {type(recording).__name__}. Make one "
                "with sc.read."
            )
        fitted = [name for fit in fits.values() for name in fit.channels]
        if absent := [name for name in dict.fromkeys(fitted) if name not in recording.channels]:
            raise ValueError(
                f"The recording lacks the fitted channels {listing(absent)}. Pass the one that "
                "was fitted."
            )
    if detection is not None and not isinstance(detection, Detection):
        raise TypeError(f"detection must come from sc.detect, not be a {type(detection).__name__}.")
    if not all(isinstance(each, Comparison) for each in contrasts or ()):
        raise TypeError("contrasts must be a list of results of sc.compare or fit.contrast.")


def _usual_contrasts(
    fits: Mapping[str, Fit], measure: str | None, notes: list[str]
) -> Iterator[Comparison]:
    """One that cannot be made leaves a note."""

    def twos(levels: Sequence[Any]) -> list[tuple[Any, Any]]:
        if len(levels) <= _ALL_CONTRASTS:
            return list(combinations(levels, 2))
        return [(level, levels[0]) for level in levels[1:]]

    dynamic = {name: fit for name, fit in fits.items() if isinstance(fit, DynamicFit)}
    for a, b in twos(list(dynamic)):
        yield compare(dynamic[a], dynamic[b], names=(a, b), measure=measure)
    for study in (fit for fit in fits.values() if isinstance(fit, StudyFit)):
        for factor, levels in study.factors.items():
            for a, b in twos(levels):
                try:
                    yield study.contrast(factor, a, b, measure=measure)
                except ValueError as error:
                    notes.append(f"No contrast of {factor}: {error}")


@contextmanager
def _drawing(notes: list[str]) -> Iterator[None]:
    """What drawing the figures warns of is added to ``notes``."""
    with plt.ioff(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in caught:
        if "missing from" in str(warning.message) and "Glyph" in str(warning.message):
            notes.append("The figures' font lacks letters of some names. The text has them all.")
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def _data(fits: Mapping[str, Fit], recording: Recording | None) -> Iterator[Html]:
    if recording is not None:
        known = {name.capitalize(): value for name, value in recording._facts().items()}
        if all(set(fit.channels) == set(recording.channels) for fit in fits.values()):
            known |= methods.design_facts(next(iter(fits.values())))
            known.pop("Levels of condition", None)  # They are counted above.
            yield facts(known)
            return
        yield facts(known)
    for name, fit in fits.items():
        if name or recording is not None:
            yield tag("h3", name or "Fitted")
        known = methods.data_facts(fit)
        yield facts(known) if known else tag("p", "The data are those of the Stan program.")


def _history(fits: Mapping[str, Fit], recording: Recording | None) -> Iterator[Html]:
    """What was read, left out and done to the data, as the recording or the fits remember it."""
    shown, notes = ((), ()) if recording is None else (recording.steps, recording.notes)
    kept = [fit.settings.get("data", {}) for fit in fits.values()]
    steps = dict.fromkeys(s for own in kept for s in own.get("steps", ()) if s not in shown)
    lines = [*dict.fromkeys([*notes, *(note for own in kept for note in own.get("notes", ()))])]
    if lines := lines + [f"prepared: {'; '.join(steps)}"] * bool(steps):
        yield tag("h3", "What was read and left out")
        yield bullets(lines)


def _model(fits: Mapping[str, Fit]) -> Iterator[Html]:
    for name, fit in fits.items():
        yield join([tag("h3", name)] * bool(name))
        yield tag("pre", methods.model_text(fit))
    for source in dict.fromkeys(fit.stan_source for fit in fits.values() if fit.stan_source):
        yield tag("details", tag("summary", "The Stan program"), tag("pre", source))


def _convergence(
    fits: Mapping[str, Fit], agreements: Mapping[str, Agreement], notes: Sequence[str]
) -> Iterator[Html]:
    yield tag(
        "p",
        "R-hat is near 1 when the chains agree. ESS, the effective sample size, is how many "
        "independent draws they are worth. The table gives each variable's worst values.",
        class_="aside",
    )
    for name, fit in fits.items():
        yield join([tag("h3", name)] * bool(name))
        lines = fit._complaints() or ["The chains converged, and no iteration diverged."]
        yield tag("p", lines[0])
        yield bullets(lines[1:])
        yield table(methods.checks(fit), 100)
        if (check := agreements.get(name)) is not None:
            yield tag("p", check._sentence())
            yield table(check.table[["worst", "z", "limit"]].reset_index(), 100)
    if notes:
        yield tag("h3", "Warnings")
        yield bullets(dict.fromkeys(notes))


def _alerts(
    fits: Sequence[Fit], agreements: Mapping[str, Agreement], notes: Sequence[str]
) -> list[str]:
    """What a reader must know before reading any result."""
    alerts = {
        "These are draws from the prior: the data did not enter them.": any(
            fit.settings.get("weight") == 0 for fit in fits
        ),
        "Sampling has NOT converged, so do not rely on these results.": any(
            not fit.converged for fit in fits
        ),
        "Stan's NUTS gave other results.": any(x.verdict == "differ" for x in agreements.values()),
        "Sampling was interrupted.": any(fit.interrupted for fit in fits),
        "Some iterations diverged.": any(fit.divergences for fit in fits),
        "There are warnings.": bool(notes),
    }
    return [alert for alert, holds in alerts.items() if holds]


def _page(title: str, alerts: Sequence[str], parts: Mapping[str, Html]) -> str:
    anchors = {name: name.split()[0].lower() for name in parts}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", Html(html.escape(title))),  # A title holds no tags.
        tag("style", Html(_STYLE)),
    )
    more = tag("a", "See convergence and warnings.", href="#convergence")
    body = tag(
        "body",
        tag("h1", title),
        tag("nav", *(tag("a", name, href=f"#{anchors[name]}") for name in parts)),
        *[tag("p", " ".join(alerts), " ", more, class_="alert", role="alert")] * bool(alerts),
        *(tag("section", tag("h2", name), part, id=anchors[name]) for name, part in parts.items()),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def fit_html(fit: Fit) -> str:
    """How a fit shows in a notebook: briefly, and without drawing anything."""
    summary = repr(fit).partition("\n")[0]
    known = methods.data_facts(fit)
    if formula := fit.settings.get("formula"):
        known = {"Formula": formula} | known
    checks = table(methods.checks(fit))
    return _box(tag("p", tag("strong", summary)), facts(known), checks, bullets(fit._complaints()))


def comparison_html(result: Comparison) -> str:
    lines = findings.of_comparison(result)
    return _box(tag("p", tag("strong", repr(result))), bullets(lines[1:]))


def _box(*parts: Html) -> str:
    # The classes keep MathJax, in its versions 2 and 3, from reading names as formulas.
    return str(tag("div", *parts, class_="tex2jax_ignore mathjax_ignore"))
