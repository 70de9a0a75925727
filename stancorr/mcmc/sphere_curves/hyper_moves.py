"""Hyperparameter moves that carry the curves along.

Given the curves, amplitude and length scale are pinned, so they are moved together. Write the
curves' chart coordinates as m(θ) + H(θ)⁻¹ C(θ)' z, with m and H = C'C from the guide. If z is
standard normal, that is a draw from the guide's Gaussian q(· | θ). The move draws z given the
curves, holds it fixed, and changes θ. The target of (θ, z) is N(z) times π / q, so the acceptance
ratio is that of π / q, with π the posterior in the chart. If the guide is exact, the move sees
the marginal posterior of θ.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.mcmc.scan import State
from stancorr.types import Array

from .approximation.guide import Guide
from .approximation.precision import Noise

_TAIL = 4.0  # degrees of freedom of the Student-t that proposals leave invariant


class Proposal(NamedTuple):
    """A Student-t over the sampled hyperparameters. Its scale relates only those of one block."""

    location: Array
    factor: Array
    inverse: Array


class Carrier:
    """Any number of moves that share one z. ``state`` is where they have led."""

    def __init__(
        self, guide: Guide, state: State, proposal: Proposal, rng: np.random.Generator
    ) -> None:
        self.state, self._guide, self._proposal, self._rng = state, guide, proposal, rng
        hyper = state.position[guide.target.hyper]
        centre, precision = guide.centre(hyper), guide.precision(hyper)
        coordinates, log_volume = guide.frames.chart(guide.target.curves(state.position))
        residual = coordinates - centre
        self._weight = state.log_density + log_volume - precision.log_gaussian(residual)
        self._noise = precision.noise_of(residual, rng)

    def move(self, chosen: slice, stride: float, width: float = 1.0) -> float:
        """Try new values for some of the sampled hyperparameters. Return the chance they had."""
        guide, target, rng = self._guide, self._guide.target, self._rng
        hyper = self.state.position[target.hyper].copy()
        guide.precision(hyper)  # keeps it cached through a run of rejections
        hyper[target.sampled[chosen]], log_hastings = _propose(
            hyper[target.sampled], chosen, self._proposal, stride, width, rng
        )
        moved, weight = _carry(guide, self.state, hyper, self._noise)
        acceptance = acceptance_probability(weight - self._weight + log_hastings)
        if rng.random() < acceptance:
            self.state, self._weight = moved, weight
        return acceptance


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
    proposal: Proposal,
    stride: float,
    width: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """A proposal that is reversible for a fitted Student-t, and its log Hastings ratio.

    It is a random walk for a small ``stride``, and an independent draw at 1. The Student-t is a
    scale mixture of normals: draw the scale given the point, then take an autoregressive step.
    """
    location = proposal.location[chosen]
    factor, inverse = proposal.factor[chosen, chosen], proposal.inverse[chosen, chosen]
    here = inverse @ (hyper[chosen] - location) / width
    spread = _TAIL + here @ here
    scale = math.sqrt(spread / rng.chisquare(_TAIL + len(here)))
    there = math.sqrt(1 - stride**2) * here + stride * scale * rng.standard_normal(len(here))
    log_hastings = 0.5 * (_TAIL + len(here)) * math.log((_TAIL + there @ there) / spread)
    return location + width * factor @ there, log_hastings
