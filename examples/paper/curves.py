"""Score, tabulate and draw estimated mean, sd and correlation curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row
from stancorr.simulate import Simulation
from stancorr.types import Array

NAMES = ("mean", "sd", "corr")
SYMBOLS = {"trials": "M", "length": "N", "channels": "D"}
SEED = 2  # The samplers were developed on seed 1.


def score(posterior: Mapping[str, Array], data: Simulation) -> Row:
    """Accuracy and bands of each curve, from draws shaped (chain, draw, time, ...)."""
    truth = {name: getattr(data, name) for name in NAMES}
    if data.sd.shape[1] == 2:
        posterior, truth = (dict(each, cov=covariance(each)) for each in (posterior, truth))
    bands = {name: scores.bands(posterior[name]) for name in truth}
    return {
        "run": "{} × {}".format(*posterior["corr"].shape),
        "scores": {name: scores.accuracy(bands[name], truth[name]) for name in truth},
        "times": data.times,
        "bands": {name: bands[name].round(4) for name in truth},
        "truth": {name: truth[name].round(4) for name in truth},
    }


def covariance(curves: Mapping[str, Array]) -> Array:
    """The variances, then the covariances."""
    sd, (rows, cols) = curves["sd"], np.tril_indices(curves["sd"].shape[-1], -1)
    return np.concatenate([sd**2, sd[..., rows] * sd[..., cols] * curves["corr"]], axis=-1)


def sample(model: Any, **options: Any) -> tuple[Any, Row]:
    """The fit, with its cost and convergence."""
    with harness.metered() as usage:
        fit = scores.sample(model.sample, **options)
    usage["cpu_seconds"] = max(usage["cpu_seconds"], fit.cpu_seconds)  # workers count too
    return fit, usage | scores.fit_mixing(fit)


def fit_and_score(model: Any, data: Simulation, **options: Any) -> Row:
    fit, row = sample(model, **options)
    return row | score({name: fit.idata["posterior"][name].values for name in NAMES}, data)


def periodic_model(name: str, data: Simulation) -> sc.DynamicModel:
    """The shared prior, or the paper's model with the hyperpriors of its section 4.2.1."""
    if name == "shared":
        return sc.DynamicModel(data.y, data.times, prior="shared")
    variances = (1, 0.5, 1) if len(data.times) == 20 else (1, 1, 0.3)
    return sc.DynamicModel.paper(data.y, data.times, b=(0.1, 1e-3, 0.2), V=variances)


def print_convergence(rows: list[Row], keys: Sequence[str]) -> None:
    header = "Chains × draws|R-hat|ESS|Hyper R-hat|Hyper ESS|Converged|Divergences|CPU s"
    usage = ("divergences", "cpu_seconds")
    harness.print_table(
        "Convergence of each fit",
        [*(SYMBOLS.get(key, key.capitalize()) for key in keys), *header.split("|")],
        [
            [*map(row.get, keys), row["run"], *scores.mixing_cells(row), *map(row.get, usage)]
            for row in sorted(rows, key=lambda row: [row[key] for key in keys])
        ],
    )


def draw(axis: Any, row: Row, name: str, *, colour: str, label: str, error: bool = False) -> None:
    """Each curve of ``name`` with its 95% band and its truth, or less its truth."""
    bands, truth = np.array(row["bands"][name]), np.array(row["truth"][name])
    if error:
        bands, truth = bands - truth, 0 * truth[:, :1]
    alpha = 0.25 if bands.shape[2] <= 3 else 0.5 / bands.shape[2]
    for mean, lower, upper in np.moveaxis(bands, 2, 0):
        axis.fill_between(row["times"], lower, upper, color=colour, alpha=alpha, linewidth=0)
        axis.plot(row["times"], mean, color=colour, linewidth=0.4 if error else 1.3, label=label)
    axis.plot(row["times"], truth, "k--", linewidth=0.9, label="truth", zorder=3)


def finish(axes: Any, path: Path) -> None:
    """Label the time axis, add one legend for the whole figure, and save it."""
    entries = {}
    for axis in axes.flat:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    for axis in axes[-1]:
        axis.set_xlabel("time")
    figure = axes[0, 0].figure
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    harness.save_figure(axes, path)
