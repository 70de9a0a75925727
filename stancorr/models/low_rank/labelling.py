"""A low-rank model in words, and its draws as a labelled fit."""

from typing import Any

import numpy as np

from stancorr.geometry.low_rank import all_pairs
from stancorr.inputs.recording import Recording
from stancorr.results.fit import build_tree, pair_coords
from stancorr.results.low_rank_fit import LowRankFit, LowRankStudyFit, low_rank_fit
from stancorr.run.driver import Run

from .preparation import Layout
from .problem import Problem
from .recipe import HYPERPARAMETERS


def to_fit(
    run: Run,
    recording: Recording,
    problem: Problem,
    layout: Layout,
    settings: dict[str, Any],
    stan_source: str,
) -> LowRankFit | LowRankStudyFit:
    """Put the run's draws in the user's units, with the strongest pattern first, and label them."""
    draws, rank, cell = dict(run.draws), problem.rank, ["cell"] if layout.levels else []
    grid = (*(len(problem.design) for _ in cell), problem.steps)
    if settings["weight"] > 0:
        strength = draws["curve"].mean(axis=(0, 1)).std(axis=0)
        order = np.argsort(-strength, kind="stable")
        signs = np.where(draws["loading"].mean(axis=(0, 1)).sum(axis=-1) < 0, -1, 1)
        draws["loading"] = (draws["loading"] * signs[:, None])[:, :, order]
        draws["curve"] = draws["curve"][..., order]
    else:
        order = np.arange(rank)
    draws["sd"] = _in_units(draws["sd"], layout.scale)
    for name in ("curve", "sd"):
        draws[name] = draws[name].reshape(*draws[name].shape[:2], *grid, -1)

    processes = [f"pattern {j + 1}" for j in range(rank)]
    processes += ["common sd", "own sd"] * problem.sd_changes
    hyper = [n for n in HYPERPARAMETERS if n in draws and draws[n].shape[2:] == (rank + 2,)]
    for name in hyper:
        draws[name] = draws[name][..., [*order, rank, rank + 1][: len(processes)]]
    if "length_scale" in hyper:
        draws["length_scale"] *= problem.steps * (layout.step_time[1] - layout.step_time[0])
    # The program declares these whether or not its likelihood has a use for them.
    if not cell:
        draws.pop("effect_amplitude", None)
    if not problem.student_t and settings["likelihood"] != "edited":
        del draws["nu"]

    constant = {
        "step_of_time": layout.step_of_time,
        "step_time": layout.step_time,
        "mean": layout.mean if cell else layout.mean[0],
    }
    tree = build_tree(
        run,
        draws,
        dims={
            "steady": ["pair"],
            "loading": ["pattern", "channel"],
            "curve": [*cell, "step", "pattern"],
            "sd": [*cell, "step", "channel"],
            **{name: ["process"] for name in hyper},
            "y": ["trial", "time", "channel"],
            "step_of_time": ["time"],
            "step_time": ["step"],
            "mean": [*cell, "time", "channel"],
            "cell_of_trial": ["trial"],
        },
        coords={
            "time": recording.times,
            "channel": list(recording.channels),
            "pattern": np.arange(1, rank + 1),
            "process": processes,
            **pair_coords(recording.channels, *all_pairs(problem.channels)),
            **{f"cell_{name}": ("cell", levels) for name, levels in layout.levels.items()},
        },
        kind="low_rank",
        settings=settings,
        stan_source=stan_source,
        observed={"y": recording.y},
        constant=constant | ({"cell_of_trial": layout.cell_of_trial} if cell else {}),
    )
    return low_rank_fit(tree)


def _in_units(sd: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """In place and in single precision, unless the units are beyond its range."""
    if np.abs(np.log10(scale)).max() > 18:
        return sd * scale
    sd *= scale
    return sd


def describe(
    recording: Recording, problem: Problem, settings: dict[str, Any], edits: list[str]
) -> str:
    """The likelihood and the priors, a ``name ~ distribution`` line each."""
    trials, times, channels = recording.y.shape
    study = "formula" in settings
    name = f"StudyModel({settings['formula']!r})" if study else "DynamicModel"
    lines = [f"{name}: {trials} trials x {times} times x {channels} channels, rank {problem.rank}"]
    if missing := int(np.isnan(recording.y).sum()):
        lines[0] += f", {missing} values missing"
    if edits:
        lines += [*edits, "Before your edits, it was:"]
    family = "StudentT(nu, " if problem.student_t else "Normal("
    lines += [
        "Likelihood",
        f"  y(t) ~ {family}mean(t), S(t) (L L' + sum_j (exp(curve_j(t)) - 1) u_j u_j') S(t))",
        "  u_j = L v_j, S(t) = diag(scale" + (" exp(log_sd(t)))" if problem.sd_changes else ")"),
        f"  mean(t) plugged in ({settings['mean']})",
        f"  weight = {settings['weight']:.3g} ({settings['weight_source']})",
        f"Priors (channels standardised, time scaled to [0, 1] in {problem.steps} steps)",
        "  diag(scale) L L' diag(scale) ~ InverseWishart(channels + 1, diag(ridge))",
        "    ridge ~ Gamma(shape=0.5, rate=0.25)",
        "  v_j ~ Uniform(unit vectors at right angles to each other)",
        "  curve_j(t) ~ GP(0, amplitude^2 Matern(3/2)), with an average of 0",
    ]
    if problem.sd_changes:
        lines.append("  log_sd(t) = a common curve + each channel's own, likewise")
    lines += [
        "    amplitude ~ LogNormal(median=0.2, log_sd=1.5)",
        "    length_scale ~ LogNormal(median=0.2, log_sd=1)",
    ]
    if problem.design.shape[1] > 1:
        lines.append("  each effect on each curve ~ GP(0, effect_amplitude^2 Matern(3/2))")
        lines.append("    effect_amplitude ~ LogNormal(median=0.2, log_sd=1.5)")
    lines += ["  nu ~ Gamma(shape=2, rate=0.1), nu > 2"] * problem.student_t
    return "\n".join(lines)
