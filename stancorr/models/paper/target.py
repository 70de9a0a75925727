"""A dynamic model's Stan program, bound to its data and described to the engine."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram, Program, StanError, stan_path
from stancorr.gp.priors import prior_at
from stancorr.mcmc.sphere_curves.approximation.guide import Guide, SeriesTarget
from stancorr.mcmc.sphere_curves.row_moves import RowGuide
from stancorr.models.distributions import LogNormal
from stancorr.types import Array

from .families import Family
from .information import Fisher, Sampling
from .specification import Problem

CORE_PARAMETERS = ("mu", "tau", "l", "log_amplitude", "log_length")


def bind(
    problem: Problem, family: Family, program: Program, data: Mapping[str, Any], backend: str
) -> tuple[BoundProgram, SeriesTarget]:
    """The program's density, and a target that takes its gradient from Stan."""
    bound = program.bind(problem.stan_data() | dict(data), backend)
    times, count = len(problem.times), len(problem.processes)
    blocks = tuple(block for block in problem.blocks if block.process <= 2)
    sizes = (problem.n_mu * times, problem.n_tau * times, problem.n_entries * times, count, count)
    spans = [bound.layout.get(name, slice(0, -1)) for name in CORE_PARAMETERS]
    ends = spans[0].start + np.cumsum(sizes)
    if spans != [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]:
        raise _changed_parameters(program)
    curves, hyper = slice(spans[0].start, spans[2].stop), slice(spans[3].start, spans[4].stop)
    return bound, SeriesTarget(
        density=bound,
        curve_span=curves,
        hyper=hyper,
        blocks=blocks,
        factor=blocks[-1],
        extras=np.r_[: curves.start, hyper.stop : bound.size].astype(np.int64),
        spheres=problem.spheres,
        kernels=problem.kernels,
        process=problem.process_of_curves,
        prior_mean=problem.prior_mean,
        log_hyperprior=problem.log_hyperprior,
        fisher=partial(Fisher, problem, family, Sampling(problem)),
        fast_gradient=None,
        guide=RowGuide if problem.per_row else Guide,
    )


def check_declarations(program: Program) -> None:
    """The engine reads the five core parameters directly, so they must be as they are shipped."""
    declared = {item.name: item.type_text for item in program.declarations("parameters")}
    if any(
        "vector" not in declared.get(name, "") or "<" in declared[name] for name in CORE_PARAMETERS
    ):
        raise _changed_parameters(program)


def with_own_rows(program: Program, count: int) -> Program:
    """The program with ``count`` amplitudes and length scales, and the priors that go with them."""
    code, declared = program.code, program.declarations("parameters")
    shared, own = (
        stan_path(f"lib/{name}_priors.stan").read_text("utf-8").strip()
        for name in ("dynamic", "own_row")
    )
    if (start := code.text.find(shared)) >= 0:
        code = code.erase(start, start + len(shared)).insert(start, own)
    elif not re.search(r"\+=\s*own_rows_lpdf", code.code):
        raise StanError(
            f"per_row=True replaces lib/dynamic_priors.stan, which {program.name} has changed. "
            "Include that file as it is, or paste and change lib/own_row_priors.stan in its place."
        )
    for start, end in sorted({d.span for d in declared if d.name in CORE_PARAMETERS[3:]})[::-1]:
        longer = re.sub(r"\[.*?\]", f"[{count}]", code.code[start:end], count=1)
        code = code.erase(start, end).insert(start, longer)
    return Program(program.name, code)


def _changed_parameters(program: Program) -> StanError:
    return StanError(
        f"{program.name} must declare {', '.join(CORE_PARAMETERS)} exactly as dynamic.stan does: "
        "in that order, next to each other and without bounds. Add your own parameters after them."
    )


def first_guess(problem: Problem, bound: BoundProgram, target: SeriesTarget) -> Array:
    """Steady curves at the pooled estimates, with hyperparameters that leave them room to bend."""
    data, structure = problem.observations, problem.structure
    position = np.zeros(bound.size)
    curves = target.curves(position)
    seen = ~np.isnan(data.partial)
    partial = np.nan_to_num(data.partial)
    count = data.count.sum() + seen.sum(axis=1)
    mean = np.zeros(problem.channels)
    if problem.n_mu:
        mean = (np.einsum("cin,cn->i", data.values, data.load) + partial.sum(axis=1)) / count
        curves[: problem.n_mu] = mean[:, None]
    columns = data.values - mean[:, None] * data.load[:, None]
    residuals = np.hstack([*columns, partial - mean[:, None] * seen])
    sd = np.sqrt(np.sum(residuals**2, axis=1) / count)
    curves[problem.n_mu :][: problem.n_tau] = np.log(sd)[: problem.n_tau, None]
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
    factor = curves[problem.n_mu + problem.n_tau :]
    for i, (first, end) in enumerate(zip(structure.first, structure.diagonal + 1, strict=True)):
        near = residuals[first : i + 1]
        row = np.linalg.cholesky(0.99 * near @ near.T + 0.01 * np.eye(len(near)))[-1]
        factor[end - len(row) : end] = row[:, None] * (sd[i] if problem.covariance else 1)

    def within(prior: object, wish: float) -> float:
        if not isinstance(prior, LogNormal):
            return float(np.log(wish))
        centre = np.log(prior.median)
        return float(np.clip(np.log(wish), centre - prior.log_sd, centre + prior.log_sd))

    duration = problem.times[-1] - problem.times[0]
    position[target.hyper] = [within(p.amplitude, 0.3) for p in problem.processes] + [
        within(p.length_scale, 0.1 * duration) for p in problem.processes
    ]
    if reason := bound.explain(position):
        raise StanError(
            f"The log density is not finite at the starting point ({reason}). Sampling starts from "
            "steady curves at the pooled estimates, with any added parameter at 0 on Stan's "
            "unconstrained scale; the program must allow that point."
        )
    return position


def with_fused_gradient(problem: Problem, family: Family, target: SeriesTarget) -> SeriesTarget:
    return replace(target, fast_gradient=partial(family.gradient, problem))


def fused_gradient_agrees(
    problem: Problem, family: Family, target: SeriesTarget, position: Array
) -> bool:
    """Whether the hand-written gradient is Stan's, at a rough point near ``position``.

    It only ever guides proposals, so an edit that this misses costs speed and nothing else.
    """
    if target.extras.size != family.n_extras or problem.observations.partial.size:
        return False
    probe = position.copy()
    probe[target.extras] += 1.0
    curves = target.curves(probe)
    curves *= np.exp(np.random.default_rng(0).normal(0, 0.05, curves.shape))
    curves[: problem.n_mu + problem.n_tau] += 0.1
    curves[target.spheres.starts[target.spheres.sizes == 1]] = 1.0  # these never move
    # A short length scale keeps the prior's gradient from drowning out the likelihood's.
    probe[target.hyper].reshape(2, -1)[:] = [[0.0], [np.log(np.median(np.diff(problem.times)))]]
    prior = prior_at(target.kernels, probe[target.hyper])
    slow, fast = np.zeros((2, len(probe)))
    if not target.gradient(probe, prior, slow):
        return False
    with_fused_gradient(problem, family, target).gradient(probe, prior, fast)
    expected, found = np.delete([slow, fast], target.hyper, axis=1)
    return bool(np.allclose(found, expected, rtol=1e-6, atol=1e-6 * np.median(np.abs(expected))))
