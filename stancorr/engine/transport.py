"""Hyperparameter moves that carry the curves along.

Given the curves, amplitude and length scale are pinned, so they are moved together. Write the
curves' chart coordinates as m(θ) + H(θ)⁻¹ C(θ)' z, with m and H = C'C from the guide. If z is
standard normal, that is a draw from the guide's Gaussian q(· | θ). The move draws z given the
curves, holds it fixed, and changes θ. The target of (θ, z) is N(z) times π / q, so the acceptance
ratio is that of π / q, with π the posterior in the chart. If the guide is exact, the move sees
the marginal posterior of θ.
"""

import math

import numpy as np

from .adaptation import acceptance_probability, adapt_step_size, step_size
from .gaussian import Noise
from .guide import Guide, Guides
from .scan import Array, Clock, Info, State

_TARGET_ACCEPTANCE = 0.3
_TAIL = 8.0  # degrees of freedom of the Student-t that proposals leave invariant


def transport(
    guides: Guides, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    """A few Metropolis moves of the sampled hyperparameters, all with the same z."""
    guide, target, tuning = guides(state.tuning), guides.target, state.tuning
    hyper = state.position[target.hyper]
    centre, precision = guide.centre(hyper), guide.precision(hyper)
    coordinates, log_volume = guide.frames.chart(target.curves(state.position))
    residual = coordinates - centre
    weight = state.log_density + log_volume - precision.log_gaussian(residual)
    # Matheron's rule: correct a fresh z by just enough to reproduce the residual.
    fresh = precision.noise(rng, residual.shape[1])
    correction = precision.root(residual - precision.solve(precision.root_transposed(fresh)))
    noise = fresh[0] + correction[0], fresh[1] + correction[1]

    moves, total = int(tuning["hyper_moves"][0]), 0.0
    for _ in range(moves):
        hyper = state.position[target.hyper].copy()
        guide.precision(hyper)  # keeps it cached through a run of rejections
        stride = min(step_size(tuning["hyper_stride"], clock.warming_up), 1.0)
        hyper[target.sampled], log_hastings = _propose(hyper[target.sampled], tuning, stride, rng)
        moved, moved_weight = _carry(guide, state, hyper, noise)
        acceptance = acceptance_probability(moved_weight - weight + log_hastings)
        if rng.random() < acceptance:
            state, weight = moved, moved_weight
        if clock.warming_up:
            goal = acceptance if stride < 1 else min(acceptance, _TARGET_ACCEPTANCE)
            adapt_step_size(tuning["hyper_stride"], goal, _TARGET_ACCEPTANCE, gain=2.0)
        total += acceptance
    return state, {"hyper_acceptance_rate": total / moves}


def _carry(guide: Guide, state: State, hyper: Array, noise: Noise) -> tuple[State, float]:
    """The state that ``noise`` gives under ``hyper``, and its log π / q."""
    with np.errstate(all="ignore"):
        try:
            precision = guide.precision(hyper)
        except np.linalg.LinAlgError:
            return state, -math.inf
        residual = precision.solve(precision.root_transposed(noise))
        position, log_volume = guide.place(state.position, hyper, guide.centre(hyper) + residual)
        log_density = guide.target.density.log_density(position)
        weight = log_density + log_volume - precision.log_gaussian(residual)
    return State(position, log_density, state.tuning), weight


def _propose(
    hyper: Array, tuning: dict[str, Array], stride: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """A proposal that is reversible for a fitted Student-t, and its log Hastings ratio.

    It is a random walk for a small ``stride``, and an independent draw at 1. The Student-t is a
    scale mixture of normals: draw the scale given the point, then take an autoregressive step.
    """
    location, factor, inverse = tuning["hyper_location"], *tuning["hyper_factor"]
    here = inverse @ (hyper - location)
    spread = _TAIL + here @ here
    scale = math.sqrt(spread / rng.chisquare(_TAIL + len(here)))
    there = math.sqrt(1 - stride**2) * here + stride * scale * rng.standard_normal(len(here))
    log_hastings = 0.5 * (_TAIL + len(here)) * math.log((_TAIL + there @ there) / spread)
    return location + factor @ there, log_hastings


def set_proposal(tuning: dict[str, Array], location: Array, covariance: Array) -> None:
    """Centre the hyperparameter proposals on a posterior mean and covariance."""
    factor = np.linalg.cholesky(covariance)
    tuning["hyper_location"] = location
    tuning["hyper_factor"] = np.stack([factor, np.linalg.inv(factor)])
