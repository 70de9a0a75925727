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

from stancorr.mcmc.adaptation import (
    acceptance_probability,
    adapt_step_size,
    start_step_size,
    step_size,
)
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from .approximation.guide import Guide, Guides
from .approximation.precision import Noise

_TARGET_ACCEPTANCE = 0.3
_MOST_MOVES = 3  # for one process in one iteration
_CAREFUL_SHARE = 0.25  # of moves, which take a short stride to leave where the guide fits badly
_WIDENING = 1.3  # too narrow a proposal sticks in the tails; too wide a one only wastes moves
_LEAP = (
    2.5  # the width of a leap in the last length scale alone, to reach tails that warm-up missed
)
_TAIL = 4.0  # degrees of freedom of the Student-t that proposals leave invariant


def transport(
    guides: Guides, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    """One move of all sampled hyperparameters, and more for slow processes, all with one z."""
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

    processes = len(target.sampled) // 2
    # Kind 0 moves every process, and kind g + 1 moves process g alone.
    kinds = [
        kind for kind, count in enumerate(tuning["hyper_moves"].tolist()) for _ in range(count)
    ]

    def move(chosen: slice, stride: float, width: float = 1.0) -> float:
        nonlocal state, weight
        hyper = state.position[target.hyper].copy()
        guide.precision(hyper)  # keeps it cached through a run of rejections
        proposed, log_hastings = _propose(hyper[target.sampled], chosen, tuning, stride, width, rng)
        hyper[target.sampled[chosen]] = proposed
        moved, moved_weight = _carry(guide, state, hyper, noise)
        acceptance = acceptance_probability(moved_weight - weight + log_hastings)
        if rng.random() < acceptance:
            state, weight = moved, moved_weight
        return acceptance

    total = 0.0
    for kind in kinds:
        adaptation = tuning["hyper_stride"][kind]
        stride = min(step_size(adaptation, clock.warming_up), 1.0)
        careful = rng.random() < _CAREFUL_SHARE
        stride *= 0.3 if careful else 1
        chosen = slice(kind - 1, None, processes) if kind else slice(None)
        acceptance = move(chosen, stride)
        if clock.warming_up and not careful:
            goal = acceptance if stride < 1 else min(acceptance, _TARGET_ACCEPTANCE)
            adapt_step_size(adaptation, goal, _TARGET_ACCEPTANCE, gain=3.0)
        total += acceptance
    for _ in range(guide.leaps):
        move(slice(-1, None), 1.0, _LEAP)
    return state, {"hyper_acceptance_rate": total / len(kinds)}


def _carry(guide: Guide, state: State, hyper: Array, noise: Noise) -> tuple[State, float]:
    """The state that ``noise`` gives under ``hyper``, and its log π / q."""
    with np.errstate(all="ignore"):
        try:
            residual, log_guide = guide.precision(hyper).draw(noise)
        except np.linalg.LinAlgError:
            return state, -math.inf
        position, log_volume = guide.place(state.position, hyper, guide.centre(hyper) + residual)
        log_density = guide.target.density.log_density(position)
    return State(position, log_density, state.tuning), log_density + log_volume - log_guide


def _propose(
    hyper: Array,
    chosen: slice,
    tuning: dict[str, Array],
    stride: float,
    width: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """A proposal that is reversible for a fitted Student-t, and its log Hastings ratio.

    It is a random walk for a small ``stride``, and an independent draw at 1. The Student-t is a
    scale mixture of normals: draw the scale given the point, then take an autoregressive step.
    """
    location = tuning["hyper_location"][chosen]
    factor, inverse = tuning["hyper_factor"][:, chosen, chosen]
    here = inverse @ (hyper[chosen] - location) / width
    spread = _TAIL + here @ here
    scale = math.sqrt(spread / rng.chisquare(_TAIL + len(here)))
    there = math.sqrt(1 - stride**2) * here + stride * scale * rng.standard_normal(len(here))
    log_hastings = 0.5 * (_TAIL + len(here)) * math.log((_TAIL + there @ there) / spread)
    return location + width * factor @ there, log_hastings


def start_proposal(location: Array, covariance: Array) -> dict[str, Array]:
    """Tuning state for proposals around a posterior mean and covariance.

    The covariance may relate only each process's own amplitude and length scale.
    """
    factor = np.linalg.cholesky(covariance)
    return {
        "hyper_location": location,
        "hyper_factor": np.stack([factor, np.linalg.inv(factor)]),
        "hyper_stride": np.tile(start_step_size(0.7), (1 + len(location) // 2, 1)),
        "hyper_moves": np.array([1] + [0] * (len(location) // 2)),
    }


def retune(tuning: dict[str, Array], drawn: Array) -> None:
    """Blend the proposal with a window's draws, which count by how far the chain moved."""
    factor, inverse = tuning["hyper_factor"]
    jumps = np.diff(drawn, axis=0) @ inverse.T
    effective = np.sum(jumps**2) / (4 * drawn.shape[1])
    share = effective / (effective + 10)
    process = np.arange(drawn.shape[1]) % (drawn.shape[1] // 2)
    measured = _WIDENING * np.cov(drawn.T) * (process[:, None] == process)
    location = tuning["hyper_location"]
    moves = tuning["hyper_moves"]
    strides = [step_size(row, warming_up=False) for row in tuning["hyper_stride"]]
    tuning |= start_proposal(
        location + max(share, 0.5) * (drawn.mean(axis=0) - location),
        (1 - share) * factor @ factor.T + share * measured,
    )
    tuning["hyper_stride"] = np.array([start_step_size(stride) for stride in strides])
    tuning["hyper_moves"] = moves


def allot_moves(tuning: dict[str, Array], drawn: Array) -> None:
    """Give a process one more move of its own if its draws were slow, or one fewer if quick."""
    # One minus the lag-1 autocorrelation, for the slower of amplitude and length scale.
    renewal = np.mean(np.diff(drawn, axis=0) ** 2, axis=0) / (2 * drawn.var(axis=0) + 1e-12)
    renewal = renewal.reshape(2, -1).min(axis=0)
    # A wide posterior is apt to have tails that the window never saw, so it gets more margin.
    needed = np.clip(0.7 * drawn.std(axis=0).reshape(2, -1).max(axis=0), 0.1, 0.22)
    moves = tuning["hyper_moves"][1:]
    moves[:] = np.clip(moves + (renewal < needed) - (renewal > 2.5 * needed), 0, _MOST_MOVES)
