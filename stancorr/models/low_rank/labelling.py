"""A low-rank model in words, and its draws as a labelled fit."""

from typing import Any

import numpy as np

from stancorr.geometry.low_rank import all_pairs
from stancorr.inputs.recording import Recording
from stancorr.results.fit import build_tree, pair_coords
from stancorr.results.low_rank_fit import LowRankFit, LowRankStudyFit, low_rank_fit
from stancorr.run.driver import Run
from stancorr.types import Array

from .preparation import Layout
from .problem import Problem
from .recorder import SCALES, Recorder

_SHARED = [
    "    Each subject has its own scale and L. The population's are their weighted mean.",
    "  v_j = shared_j + pattern_sd * Normal(0, 1), made orthonormal where the subject is white",
    "    shared_j ~ Normal(0, pooled correlations), the same on every scalp",
    "    pattern_sd ~ LogNormal(median=0.5, log_sd=1)",
]


def to_fit(
    run: Run,
    recording: Recording,
    recorder: Recorder,
    layout: Layout,
    settings: dict[str, Any],
    stan_source: str,
) -> LowRankFit | LowRankStudyFit:
    """Put the run's draws in the user's units, with the strongest pattern first, and label them."""
    draws, problem, labels = dict(run.draws), recorder.problem, layout.labels
    rank, cell = problem.rank, ["cell"] if labels.cells else []
    dims = {"steady": ["pair"], "loading": ["pattern", "channel"], "curve": ["step", "pattern"]}
    order = np.arange(rank)
    if settings["weight"] > 0:
        strength = draws["curve"][:, :, : labels.size].mean(axis=(0, 1)).std(axis=(0, 1))
        order = np.argsort(-strength, kind="stable")
        loading = draws["loading"].mean(axis=(0, 1)).reshape(-1, rank, problem.channels)[0]
        signs = np.where(loading.sum(axis=-1, keepdims=True) < 0, -1, 1).astype(np.float32)
        for name in draws.keys() & {"loading", "unit_loading"}:
            draws[name] = (draws[name] * signs)[..., order, :]
        for name in draws.keys() & {"curve", "unit_curve"}:
            draws[name] = draws[name][..., order]

    units, per_unit = {}, np.array([*labels.covariates.values()])
    turn = draws.pop("unit turn", np.zeros(0))
    for name, own in list(dims.items()):
        if problem.subjects:
            units[f"unit_{name}"] = _gathered(draws.pop(f"unit_{name}"), turn, recorder)
            dims[f"unit_{name}"] = ["unit", *own]
        if draws[name].ndim > 2 + len(own):  # It has the reported rows.
            rows = draws[name].reshape(
                *draws[name].shape[:2], -1, labels.size, *draws[name].shape[3:]
            )
            rows = rows if cell else rows[:, :, :, 0]
            draws[name], dims[name] = rows[:, :, 0], [*cell, *own]
            if labels.covariates:
                rates = rows[:, :, 1:] / per_unit.reshape(-1, *[1] * len(dims[name]))
                draws[f"slope_{name}"], dims[f"slope_{name}"] = rates, ["covariate", *dims[name]]
    draws["sd"] = _in_units(draws["sd"] if cell else draws["sd"][:, :, 0], layout.scale[0])

    processes = [f"pattern {j + 1}" for j in range(rank)]
    processes += ["common sd", "own sd"][: (1 if problem.subjects else 2) * problem.sd_changes]
    for name in draws.keys() & SCALES:
        if draws[name].shape[2:][-1:] == (rank + (1 if problem.subjects else 2),):
            draws[name] = draws[name][..., [*order, rank, rank + 1][: len(processes)]]
            dims[name] = ["effect", "process"][4 - draws[name].ndim :]
            if "length" in name:
                draws[name] *= problem.steps * (layout.step_time[1] - layout.step_time[0])
    # The program declares these whether or not its likelihood has a use for them.
    if problem.effects.fixed.shape[1] == 1:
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
            **dims,
            "sd": [*cell, "step", "channel"],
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
            "covariate": list(labels.covariates),
            "effect": list(labels.effects),
            **pair_coords(recording.channels, *all_pairs(problem.channels)),
            **{f"cell_{name}": ("cell", levels) for name, levels in labels.cells.items()},
            **{f"unit_{name}": ("unit", levels) for name, levels in labels.units.items()},
        },
        kind="low_rank",
        settings=settings,
        stan_source=stan_source,
        observed={"y": recording.y},
        constant=constant | ({"cell_of_trial": labels.cell_of_trial} if cell else {}),
        units={name: own for name, own in units.items() if own.size},
    )
    if problem.subjects or labels.covariates:
        tree.attrs["format_version"] = 3
    return low_rank_fit(tree)


def _gathered(recorded: Array, turn: Array, recorder: Recorder) -> Array:
    """Put the subjects' turns together again: (chain, fewer draws, unit, ...)."""
    chains, draws = len(recorded), recorded.shape[1] // len(recorder.turns)
    whole = np.empty((chains, draws, recorder.turns.max() + 1, *recorded.shape[3:]), recorded.dtype)
    for number, units in enumerate(recorder.turns):
        whole[:, :, units] = recorded[:, np.flatnonzero(turn[0] == number)[:draws]]
    return whole


def _in_units(sd: Array, scale: Array) -> Array:
    """In place and in single precision, unless the units are beyond its range."""
    if np.abs(np.log10(scale)).max() > 18:
        return sd * scale
    sd *= scale
    return sd


def describe(
    recording: Recording, problem: Problem, settings: dict[str, Any], route: list[str]
) -> str:
    """The likelihood and the priors, a ``name ~ distribution`` line each."""
    trials, times, channels = recording.y.shape
    study = "formula" in settings
    name = f"StudyModel({settings['formula']!r})" if study else "DynamicModel"
    lines = [f"{name}: {trials} trials x {times} times x {channels} channels, rank {problem.rank}"]
    if missing := int(np.isnan(recording.y).sum()):
        lines[0] += f", {missing} values missing"
    lines += route
    family = "StudentT(nu, " if problem.student_t else "Normal("
    lines += [
        "Likelihood",
        f"  y(t) ~ {family}mean(t), S(t) (L L' + sum_j (exp(curve_j(t)) - 1) u_j u_j') S(t))",
        "  u_j = L v_j, S(t) = diag(scale" + (" exp(log_sd(t)))" if problem.sd_changes else ")"),
        f"  mean(t) plugged in ({settings['mean']}): Stan sees the residuals",
        f"  weight = {settings['weight']:.3g} ({settings['weight_source']})",
        f"Priors (channels standardised, time scaled to [0, 1] in {problem.steps} steps)",
        "  diag(scale) L L' diag(scale) ~ InverseWishart(channels + 1, diag(ridge))",
        "    ridge ~ Gamma(shape=0.5, rate=0.25)",
        *(
            _SHARED
            if problem.subjects
            else ["  v_j ~ Uniform(unit vectors at right angles to each other)"]
        ),
        "  curve_j(t) ~ GP(0, amplitude^2 Matern(3/2)), with an average of 0",
    ]
    if problem.sd_changes:
        own = "" if problem.subjects else " + each channel's own"
        lines.append(f"  log_sd(t) = a common curve{own}, likewise")
    lines += [
        "    amplitude ~ LogNormal(median=0.2, log_sd=1.5)",
        "    length_scale ~ LogNormal(median=0.2, log_sd=1)",
    ]
    if problem.effects.fixed.shape[1] > 1:
        lines.append("  each effect on each curve ~ GP(0, effect_amplitude^2 Matern(3/2))")
        lines.append("    effect_amplitude ~ LogNormal(median=0.2, log_sd=1.5)")
    if problem.subjects:
        lines.append("  each subject's effects ~ GP(0, subject_amplitude^2 Matern(3/2)), likewise")
    lines += ["  nu ~ Gamma(shape=2, rate=0.1), nu > 2"] * problem.student_t
    return "\n".join(lines)
