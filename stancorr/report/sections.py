"""The parts of the HTML report that show results: sentences, then figures and tables."""

import base64
import io
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from stancorr.plots import canvas, networks
from stancorr.results import figures
from stancorr.results.comparison import Comparison
from stancorr.results.curve_fit import CurveFit
from stancorr.results.curves import clearest
from stancorr.results.fit import Fit
from stancorr.results.study_fit import StudyFit
from stancorr.types import Array

from . import findings
from .markup import Html, bullets, table, tag

# A page is narrower than a figure may be, so it shows fewer panels.
_MAX_PANELS, _SHORTLIST = 15, 12
_DPI = 130


def summary(
    fit: Fit, measure: str | None, detection: Any, contrasts: Sequence[Comparison]
) -> Iterator[Html]:
    """The first screen: a line for each test and contrast, and a figure if the pairs are many."""
    lines = (
        []
        if detection is None
        else [
            findings.of_test(term, detection._ranked(term), None)[0] for term in detection.methods
        ]
    )
    lines += [f"{result._title()}: {findings.summary(result)}" for result in contrasts]
    cells = fit._curves(measure)
    quantity, crowded = cells[0].quantity, len(cells[0].labels) > _MAX_PANELS
    if not contrasts:
        means = np.concatenate([each.glance().mean() for each in cells])
        level = quantity.gathered(means, 0).mean(axis=0)
        lines.append(findings.of_levels(cells[0], level, averaged=len(means) > 1))
    yield bullets(lines)
    many = [
        x for x in contrasts if len(x._pairs) > _MAX_PANELS and all(a != b for a, b in x._pairs)
    ]
    if many:
        result = max(many, key=lambda each: each.ranked()["clear"].sum())
        yield picture(
            result._glance(None, matrices=True, networks=True),
            f"The difference, {result._title()}, as a matrix and as lines between the channels.",
        )
    elif crowded and not contrasts:
        views = [figures.view("", cells[0], fit.channels, level, None)]
        kinds: dict[str, Any] = {"columns": 1, "matrices": True, "networks": True}
        figure = networks.draw(views, fit.channels, quantity, quantity.heading, **kinds)
        yield picture(
            figure, "Posterior means" + ", averaged over the whole fit" * (len(means) > 1) + "."
        )


def of_test(detection: Any, times: Array | None) -> Iterator[Html]:
    yield tag("h3", "Test")
    if detection.measure != "correlation":
        yield tag("p", f"The measure that is tested: {detection.measure}.")
    for term in detection.methods:
        yield from _told(findings.of_test(term, detection._ranked(term), times))
    yield picture(detection.plot(), "Which pairs the test finds, and when.")
    ranked = detection.table.sort_values(["p_familywise", "p"], kind="stable")
    yield _folded("Table of p-values", table(ranked, 100))


def of_comparison(result: Comparison) -> Iterator[Html]:
    yield tag("h3", result._title())
    if result._averaged:
        yield tag("p", f"Averaged with equal weights over {' and '.join(result._averaged)}.")
    yield from _told(findings.of_comparison(result))
    yield _folded("Table of pairs, the clearest first", table(result.ranked(), 100))
    if result._sides[0].steady:
        yield picture(result.plot(), "Each pair in both conditions, and their difference.")
        return
    timing = result.timing()
    yield picture(
        result.plot(),
        f"Each pair in {result.names[0]} and in {result.names[1]}, above their difference. A "
        "green bar marks where the difference is clear.",
    )
    if len(timing) > 6:
        yield picture(result.plot_heatmap(), "The difference, with a row for each pair.")
    if timing["clear"].any():
        clear = timing[timing["clear"]].drop(columns="clear")
        ranked = clear.sort_values("peak", key=abs, ascending=False)
        yield _folded("Table of onsets and peaks", table(ranked, 100))
        yield _folded("Table of clear stretches", table(result.intervals(), 100))


def of_fit(name: str, fit: Fit, measure: str | None) -> Iterator[Html]:
    if fit.idata.attrs["kind"] == "sphere":
        for variable in map(str, fit.idata["posterior"].data_vars):
            yield tag("h3", variable)
            yield table(fit.summary(variable))
        return
    quantity = fit._quantity(measure)
    heading = "Correlations" if quantity.name == "correlation" else quantity.heading
    yield tag("h3", f"{heading} in {name}" if name else heading)
    cells, pairs = fit._curves(measure), None
    if len(cells[0].labels) > _MAX_PANELS and not cells[0].steady:
        chosen, note = clearest(cells, _SHORTLIST)
        cells = [curves.pick(chosen) for curves in cells]
        pairs = [(a, b) for a, b in cells[0].labels]
        yield tag("p", f"This section looks only at {note}.")
    for curves in cells:
        lines = findings.of_change(curves, 5 if len(cells) == 1 else 2)
        where = ", ".join(map(str, curves.tags.values()))
        yield from _told([f"{where}: {lines[0]}" if where else lines[0], *lines[1:]])
    if isinstance(fit, CurveFit) and not cells[0].steady:
        faint = f" Faint lines are each {fit.settings.get('group')}'s." * fit._has_units(quantity)
        yield picture(
            fit.plot(measure, pairs=pairs, prob=findings.PROB),
            f"Lines are posterior means. At each time, the shaded band holds the {quantity.title} "
            f"with {canvas.percent(findings.PROB)} probability.{faint}",
        )
        if pairs:
            yield picture(fit.plot_heatmap(measure), "Posterior means, with a row for each pair.")
    else:
        yield picture(fit.plot_matrices(None, measure), "The posterior mean.")
        ranked = fit.table(measure, prob=findings.PROB).sort_values(
            "mean", key=abs, ascending=False
        )
        yield _folded(f"Table of {heading.lower()}", table(ranked, 100))
    if fit.idata.attrs["kind"] == "low_rank":
        assert isinstance(fit, CurveFit)
        yield tag("h3", f"Patterns of change in {name}" if name else "Patterns of change")
        yield picture(
            fit.patterns().plot(),
            "Each pattern is a source that the channels share. Its loadings say how much each "
            "channel follows it, and its curve how its variance changes. A flat curve marks a "
            "pattern that the data do not need.",
        )
    if isinstance(fit, StudyFit):
        yield from _study(fit, measure)


def _study(fit: StudyFit, measure: str | None) -> Iterator[Html]:
    for covariate in fit._covariates():
        yield tag("h3", f"Slope of {covariate}")
        try:
            slope = fit._slope(covariate, measure)
        except ValueError as error:
            yield tag("p", error)
            continue
        yield from _told(findings.of_slope(slope, covariate))
        figure = fit.plot_slope(covariate, measure=measure)
        yield picture(figure, f"The change for one unit of {covariate}.")
    if fit._stored_name("posterior", "unit_sd"):
        spread = fit.variation()[["effect", "a", "b", "mean", "lower", "upper"]]
        yield tag("h3", f"Variation by {fit.settings['group']}")
        yield tag(
            "p",
            f"The standard deviation of each effect from one {fit.settings['group']} to another, "
            "in Fisher's z, which is close to the correlation where that is small.",
        )
        yield table(spread)


def picture(figure: Figure, caption: str) -> Html:
    """The figure within the page. It is closed."""
    png = io.BytesIO()
    try:
        figure.savefig(png, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
    finally:
        plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = str(round(96 * figure.get_figwidth()))
    return tag(
        "figure", tag("img", src=source, alt=caption, width=width), tag("figcaption", caption)
    )


def _told(lines: list[str]) -> Iterator[Html]:
    yield tag("p", lines[0])
    yield bullets(lines[1:])


def _folded(summary: str, content: Html) -> Html:
    return tag("details", tag("summary", summary), content)
