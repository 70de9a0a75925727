"""A dynamic model in words, and its draws as a labelled fit."""

from dataclasses import asdict
from typing import Any

import numpy as np

from stancorr.inputs.recording import Recording
from stancorr.models.distributions import InverseGamma, Matern, Process
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.results.fit import build_tree, pair_coords
from stancorr.run.driver import Run

from .specification import PROCESSES, Problem
from .units import Units

_DIMS = {
    "corr": ["time", "pair"],
    "mean": ["time", "channel"],
    "sd": ["time", "channel"],
    "amplitude": ["process"],
    "length_scale": ["process"],
    "y": ["trial", "time", "channel"],
    "centre": ["channel"],
    "scale": ["channel"],
}


def process_settings(problem: Problem) -> dict[str, Any]:
    def settings(process: Process) -> dict[str, Any]:
        return {
            "kernel": "matern" if isinstance(process.kernel, Matern) else "powered-exponential",
            **asdict(process.kernel),
            "level": process.level,
            "amplitude": asdict(process.amplitude),
            "length_scale": asdict(process.length_scale),
        }

    return {PROCESSES[g]: settings(problem.processes[g]) for g in problem.active}


def to_fit(
    run: Run,
    recording: Recording,
    problem: Problem,
    units: Units,
    settings: dict[str, Any],
    stan_source: str,
) -> DynamicFit:
    """Rescale the run's draws in place to the user's units, and label them."""
    draws = dict(run.draws)
    shape = (*draws["corr"].shape[:3], problem.channels)
    if "mean" in draws:
        draws["mean"] *= units.scale
        draws["mean"] += units.centre
    if "sd" in draws:
        draws["sd"] *= units.scale
        if "sd_over_scale" in draws:
            draws["sd"] *= draws["sd_over_scale"][..., None, None]
    draws.setdefault("mean", np.broadcast_to(units.centre, shape))
    draws.setdefault("sd", np.broadcast_to(units.scale, shape))
    draws.pop("sd_over_scale", None)
    draws["length_scale"] *= units.duration
    tree = build_tree(
        run,
        {name: draws[name] for name in (*_DIMS, *draws) if name in draws},
        dims=_DIMS,
        coords={
            "time": recording.times,
            "channel": list(recording.channels),
            "process": [PROCESSES[g] for g in problem.active],
            **pair_coords(recording.channels, *problem.structure.pairs),
        },
        kind="dynamic",
        settings=settings,
        stan_source=stan_source,
        observed={"y": recording.y},
        constant={"centre": units.centre.mean(axis=0), "scale": units.scale.mean(axis=0)},
    )
    return DynamicFit(tree)


def describe(recording: Recording, problem: Problem, settings: dict[str, Any], name: str) -> str:
    """The likelihood and the priors, a ``name ~ distribution`` line each."""
    trials, times, channels = recording.y.shape
    scale = "L(t) L(t)'" if problem.covariance else "diag(sd(t)) L(t) L(t)' diag(sd(t))"
    family = "StudentT(nu, " if settings["likelihood"] == "student-t" else "Normal("
    lines = [f"DynamicModel: {trials} trials x {times} times x {channels} channels"]
    if missing := int(np.isnan(recording.y).sum()):
        lines[0] += f", {missing} values missing"
    if settings["likelihood"] == "edited":
        lines.append(f"The posterior is that of {name}. Before your edits, it was:")
    lines += ["Likelihood", f"  y(t) ~ {family}mean(t), {scale})"]
    lines.append(f"  weight = {problem.weight:.3g} ({settings['weight_source']})")
    if not problem.structure.is_full:
        pairs = len(problem.structure.pair_entries)
        lines.append(f"  {pairs} of {channels * (channels - 1) // 2} pairs may correlate")
    lines.append(
        "Priors (channels standardised, time scaled to [0, 1])"
        if settings["standardised"]
        else "Priors (in the data's units)"
    )
    rows = "GP(identity" if problem.covariance else "UnitVectorGP(identity"
    for key, head in (
        ("mean", "mean(t) ~ GP(0"),
        ("sd", "log sd(t) ~ GP(0"),
        ("corr", f"rows of L(t) ~ {rows}"),
    ):
        if process := getattr(problem, key):
            lines += _process_lines(head, process)
        elif key == "mean" or not problem.covariance:
            lines.append(f"  {key}(t) plugged in ({settings[key]})")
    if settings["likelihood"] == "student-t":
        lines.append("  nu ~ Gamma(shape=2, rate=0.1), nu > 2")
    return "\n".join(lines)


def _process_lines(head: str, process: Process) -> list[str]:
    constant = f" + {process.level:g}^2" if process.level else ""
    amplitude = "amplitude^2" if isinstance(process.amplitude, InverseGamma) else "amplitude"
    return [
        f"  {head}, amplitude^2 {process.kernel}{constant})",
        f"    {amplitude} ~ {process.amplitude}",
        f"    length_scale ~ {process.length_scale}",
    ]
