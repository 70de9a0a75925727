"""The parameters behind a fit's curves, from which it predicts and leaves subjects out."""

from typing import Any

import numpy as np

from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.target import Point
from stancorr.run.driver import Run
from stancorr.types import Array

from .layout import Layout
from .problem import Problem


def record(point: Point, linear: Map) -> dict[str, Array]:
    """One draw's part. Each subject's coefficients would be far too many, and are left out."""
    terms, (curves, _, functions) = linear.terms, linear.sds.shape
    heights = terms.heights(point.coefficients)
    raw = point.coefficients[:, : terms.n_fixed * functions].reshape(curves, -1, functions)
    found = raw * linear.sds[:, : terms.n_fixed] + heights @ linear.shapes[:, : terms.n_episodes]
    kept = {"kept_coefficients": found, "kept_heights": heights, "kept_hyper": point.hyper}
    return {name: values.astype(np.float32) for name, values in kept.items()}


def with_process(run: Run, problem: Problem, layout: Layout, cells: int, steps: Array) -> Run:
    """Move what `record` gave to the run's ``process``, with the curves in the user's order."""
    draws, covariance, terms = dict(run.draws), problem.covariance, layout.terms
    coefficients, heights, hyper = (
        draws.pop(f"kept_{x}") for x in ("coefficients", "heights", "hyper")
    )
    structure, functions = covariance.structure, len(problem.basis.frequency)
    pairs = structure.pair_entries - structure.entries[0][structure.pair_entries]
    order: list[Any] = []
    kinds, powers = [], []
    for kind, kernel in zip(covariance.kinds, layout.kernels, strict=True):
        last = kind is covariance.kinds[-1]
        within = (
            np.arange(kind.size).reshape(len(pairs), -1)[pairs]
            if last
            else np.argsort(structure.order)
        )
        order += list(len(order) + within.ravel()) * kind.inferred
        kinds += ["pair" if last else kind.name] * kind.size * kind.inferred
        powers += [kernel.power] * kind.size * kind.inferred
    level, amplitude, length = (np.exp(hyper[..., at]) for at in terms.scale_at[order].T)
    size, place, width, softness = (np.exp(hyper[..., at.T]) for at in terms.episode_at[order].T)
    size *= terms.episodic[order, None]
    rows = problem.reported[: cells * (1 + 2 * len(steps)), : terms.n_fixed]
    ends = rows[cells:].reshape(len(steps), 2, cells, terms.n_fixed)
    scales, episodes = ("chain", "draw", "column", "curve"), ("chain", "draw", "curve", "episode")
    process: dict[str, Any] = {
        "coefficients": (
            ("chain", "draw", "term", "curve", "function"),
            coefficients[..., :functions].swapaxes(2, 3).take(order, axis=3),
        ),
        "level": (scales, level),
        "amplitude": (scales, amplitude),
        "length_scale": (scales, length),
        "episode_height": (
            ("chain", "draw", "term", "curve", "episode"),
            heights.swapaxes(2, 3)[:, :, :, order] * size[:, :, None],
        ),
        "episode_size": (episodes, size),
        "episode_place": (episodes, place / (1 + place)),
        "episode_width": (episodes, width),
        "episode_softness": (episodes, softness / (1 + softness)),
        "kind": ("curve", np.array(kinds)),
        "smoothness": ("curve", np.array(powers) - 0.5),
        "basis": (("time", "function"), problem.basis.functions),
        "frequency": ("function", problem.basis.frequency),
        "noise_sd": (("curve", "function"), problem.noise[covariance.curves][order]),
        "cell_design": (("cell", "term"), rows[:cells]),
    }
    if len(steps):
        rates = (ends[:, 1] - ends[:, 0]) / steps[:, None, None]
        process["slope_design"] = ("covariate", "cell", "term"), rates
    return run._replace(draws=draws, process=process)
