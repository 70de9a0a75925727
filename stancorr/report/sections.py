"""The parts of the HTML report that show results: sentences, then figures and tables."""

import base64
import io
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from stancorr.results.comparison import Comparison
from stancorr.results.curve_fit import CurveFit
from stancorr.results.fit import Fit
from stancorr.results.study_fit import StudyFit
from stancorr.types import Array

from . import canvas, findings, fit_plots
from .markup import Html, bullets, table, tag

# A page is narrower than a figure may be, so it shows fewer panels.
_MAX_PANELS, _SHORTLIST = 15, 12
_DPI = 130


def of_test(detection: Any, times: Array | None) -> Iterator[Html]:
    yield tag("h3", "Test")
    for term in detection.methods:
        yield from _told(findings.of_test(term, detection._ranked(term), times))
    yield picture(detection.plot(), "Which pairs the test finds, and when.")
    ranked = detection.table.sort_values(["p_familywise", "p"], kind="stable")
    yield _folded("Table of p-values", table(ranked, 100))


def of_comparison(result: Comparison) -> Iterator[Html]:
    timing = result.timing()
    yield tag("h3", result._title())
    if result._averaged:
        yield tag("p", f"Averaged with equal weights over {' and '.join(result._averaged)}.")
    yield from _told(findings.of_comparison(result, timing))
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


def of_fit(name: str, fit: Fit) -> Iterator[Html]:
    if fit.idata.attrs["kind"] == "sphere":
        for variable in map(str, fit.idata["posterior"].data_vars):
            yield tag("h3", variable)
            yield table(fit.summary(variable))
        return
    yield tag("h3", f"Correlations in {name}" if name else "Correlations")
    if isinstance(fit, CurveFit):
        yield from _curves(fit)
    else:
        pairs = fit.correlation(prob=findings.PROB)
        yield from _told(findings.of_matrix(pairs))
        matrix = fit_plots.matrices(fit.correlation_matrix(), "corr", np.empty(0))
        yield picture(matrix, "The posterior mean.")
        ranked = pairs.sort_values("mean", key=abs, ascending=False)
        yield _folded("Table of correlations", table(ranked, 100))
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
        yield from _study(fit)


def _curves(fit: CurveFit) -> Iterator[Html]:
    cells, pairs = fit._curves("corr"), None
    if len(cells[0].labels) > _MAX_PANELS:
        chosen, note = fit_plots.clearest(cells, _SHORTLIST)
        cells = [curves.pick(chosen) for curves in cells]
        pairs = [(a, b) for a, b in cells[0].labels]
        yield tag("p", f"This section looks only at {note}.")
    for curves in cells:
        lines = findings.of_change(curves, 5 if len(cells) == 1 else 2)
        where = ", ".join(map(str, curves.tags.values()))
        yield from _told([f"{where}: {lines[0]}" if where else lines[0], *lines[1:]])
    yield picture(
        fit.plot(pairs=pairs, prob=findings.PROB),
        f"Lines are posterior means. At each time, the shaded band holds the correlation with "
        f"{canvas.percent(findings.PROB)} probability."
        + (f" Faint lines are each {fit.settings['group']}'s." if "units" in fit.idata else ""),
    )
    if pairs:
        yield picture(fit.plot_heatmap(), "Posterior means, with a row for each pair.")


def _study(fit: StudyFit) -> Iterator[Html]:
    for covariate in fit._covariates():
        slope = fit._slope(covariate)
        yield tag("h3", f"Slope of {covariate}")
        yield from _told(findings.of_slope(slope, covariate))
        yield picture(fit.plot_slope(covariate), f"The change for one unit of {covariate}.")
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
