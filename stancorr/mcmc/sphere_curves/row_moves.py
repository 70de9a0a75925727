"""Hyperparameter moves for rows that each have their own, at the price of one density for all.

Each row carries its curves along, as in `hyper_moves`, through a few Metropolis steps under a
surrogate: its own prior times the guide's quadratic likelihood. Rows are independent under it, so
they all step at once. Those steps are reversible for the surrogate, so the target's density then
accepts their joint result with the ratio of target to surrogate (Liu 2001, section 9.4.3).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.mcmc.scan import State
from stancorr.types import Array

from .approximation.fast_changes import score
from .approximation.guide import Guide
from .approximation.precision import MOST_ERROR, Noise, Precision

_STEPS = 3
_STRIDES = (
    float(np.log(0.15)),
    float(np.log(2.5)),
)  # from a row whose changes are plain, to one left to its prior


class RowGuide(Guide):
    """Its information must keep the rows apart, each in one block."""

    every_time = True  # Any row may come to need them all.

    @cached_property
    def score(self) -> Array:
        return score(self)

    @cached_property
    def owners(self) -> tuple[Array, Array, Array]:
        """For each block, tangent row and curve, the last process in its block: the row's own."""
        target, f = self.target, self.information
        blocks = np.maximum.reduceat(target.tangent_process[f.members], f.bounds[:-1])
        tangent, curves = np.empty_like(f.members), target.process.copy()
        tangent[f.members] = np.repeat(blocks, np.diff(f.bounds))
        curves[target.spheres.tangent_rows] = tangent
        return blocks, tangent, curves


class _Carried(NamedTuple):
    """Each density has one term for each process."""

    coordinates: Array
    surrogate: Array
    weight: Array  # the surrogate over the guide


@np.errstate(all="ignore")
def move_rows(
    guide: RowGuide, state: State, rng: np.random.Generator, share: float
) -> tuple[State, float]:
    """Move about ``share`` of the rows. Return the new state, and the chance that it had."""
    target, hyper = guide.target, state.position[guide.target.hyper]
    coordinates, log_volume = guide.frames.chart(target.curves(state.position))
    precision = guide.precision(hyper)
    noise = precision.noise_of(coordinates - _centre(guide, precision), rng)
    first = last = _carry(guide, hyper, noise)._replace(coordinates=coordinates)
    count = len(first.weight)
    chosen = (np.arange(count) >= target.factor.process) & (rng.random(count) < share)
    for _ in range(_STEPS):
        shift = chosen * np.exp(rng.uniform(*_STRIDES, count)) * rng.standard_normal((2, count))
        trial = _carry(guide, hyper + shift.ravel(), noise)
        taken = chosen & (-rng.exponential(size=count) < trial.weight - last.weight)
        hyper, masks = hyper + (taken * shift).ravel(), (taken[guide.owners[1], None], taken, taken)
        last = _Carried(*map(np.where, masks, trial, last))
    position, new_volume = guide.place(state.position, hyper, last.coordinates)
    log_density = target.density.log_density(position)
    gain = log_density + new_volume - state.log_density - log_volume
    acceptance = acceptance_probability(gain - _surrogate_gain(first, last))
    if rng.random() < acceptance:
        state = State(position, log_density, state.tuning)
    return state, acceptance


def _surrogate_gain(first: _Carried, last: _Carried) -> float:
    return float(np.sum(last.surrogate - first.surrogate))


def _centre(guide: RowGuide, precision: Precision) -> Array:
    """One Newton step from the reference. A second would make the rows depend on each other."""
    target, curves = guide.target, guide.target.curves(guide.reference)
    pull = np.zeros_like(curves)
    precision.prior.add_gradient(target.process, target.prior_mean, curves, pull)
    return guide.frames.origin + precision.solve(guide.score + guide.frames.force(curves, pull))


def _carry(guide: RowGuide, hyper: Array, noise: Noise) -> _Carried:
    target, precision, count = guide.target, guide.precision(hyper), len(hyper) // 2
    blocks, tangent, ambient = guide.owners

    def total(a: Array, b: Array, owners: Array = tangent) -> Array:
        return np.bincount(owners, np.vecdot(a, b), count)

    def both(a: Noise, b: Noise) -> Array:
        return total(a[0], b[0]) + total(a[1].T, b[1].T, tangent[guide.information.members])

    residual = precision.solve(precision.root_transposed(noise))
    coordinates = _centre(guide, precision) + residual
    curves, away = np.empty_like(target.curves(guide.reference)), coordinates - guide.frames.origin
    guide.frames.unchart(coordinates, curves)
    white = precision.prior.root(target.process, curves - target.prior_mean[:, None])
    seen, root = precision.root(away)[1].T, precision.root(residual)
    normaliser = 0.5 * np.bincount(tangent, precision.prior.log_det[target.tangent_process], count)
    surrogate = target.log_hyperprior(hyper) + normaliser + total(guide.score, away)
    surrogate -= 0.5 * total(white, white, ambient)
    surrogate -= 0.5 * total(seen, seen, tangent[guide.information.members])
    squares = both(root, root)
    log_guide = normaliser + 0.5 * (np.bincount(blocks, precision.gained, count) - squares)
    sound = np.abs(squares - both(root, noise)) < MOST_ERROR  # as in `Precision.draw`
    return _Carried(coordinates, surrogate, np.where(sound, surrogate - log_guide, np.nan))
