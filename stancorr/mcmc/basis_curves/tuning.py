"""What a chain learns in warm-up, and then keeps fixed."""

import math
from typing import Any, NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import adapt_step_size, start_step_size, step_size
from stancorr.mcmc.scan import Clock
from stancorr.types import Array

from .dense import count_informed
from .steering import fit_steering
from .target import Target
from .transitions import Outcome, Walker

LONGEST_STEP = 1.2
_TRAJECTORY_ACCEPTANCE, _LEAP_ACCEPTANCE = 0.92, 0.6
_SMALL_ERROR, _LARGE_ERROR = 0.4, 10.0
_SCOUT_EVERY = 11
_MOST_DRIFT = 0.4  # at which about one iteration in five is undone
_LEAST_LOG_REACH = -4.0


class Tuning(NamedTuple):
    """The first ten are replaced at the end of each window, and the others change in place."""

    reference: Array  # values, about the posterior mean
    gain: Array
    rotation: Array
    stretch: Array
    extras: Array  # at which those were measured
    informed: Array  # from `count_informed`
    stand_in: Array  # this and the next two are from `fit_steering`
    power: Array
    offsets: Array
    trusted: Array  # whether the steering judges the moves too, and the likelihood only their sum
    step: Array  # state of the dual averaging
    # For each block's shared leap, and last for the curves' own: the log of how much it attempts.
    # Under 1 that is its trust (see `Walker.leap`), and above 1 how many curves it moves at once.
    reach: Array
    births: Array  # a `Scout`'s table
    total: Array  # of the values since the reference was last set
    drift: Array  # the same for how much an iteration changed the steering's error
    summed: Array
    iteration: Array


def start(target: Target, walker: Walker, births: Array) -> Tuning:
    point = walker.point
    return Tuning(
        **_measure(target, walker, point.values.copy(), 0.0),
        step=start_step_size(0.3),
        reach=np.zeros(len(target.blocks) + 1),
        births=births,
        total=np.zeros_like(point.values),
        drift=np.zeros(()),
        summed=np.zeros(()),
        iteration=np.zeros(()),
    )


def learn(
    target: Target, walker: Walker, tuning: Tuning, travelled: Outcome, drift: float, clock: Clock
) -> dict[str, Array]:
    """From an iteration, which added ``drift`` to the steering's error. Returns new fields."""
    # Half the mean size of small errors is the share of trajectories that they cost. A moderate one
    # counts as small: it comes from the prior's sharp peak at zero, and shorter steps hardly help.
    error = abs(travelled.step_error)
    acceptance = 1 - min(error, _SMALL_ERROR) / 2 if error < _LARGE_ERROR else 0.0
    if step_size(tuning.step, True) >= LONGEST_STEP:
        acceptance = min(acceptance, _TRAJECTORY_ACCEPTANCE)
    adapt_step_size(tuning.step, acceptance, _TRAJECTORY_ACCEPTANCE, gain=2.0)
    if target.scout and clock.iteration % _SCOUT_EVERY == 0:
        terms, turn = target.terms, clock.iteration // _SCOUT_EVERY
        heights = terms.heights(walker.point.coefficients[target.owners])
        heights[..., turn % terms.n_episodes] = 0
        # Later states count for more, and the first for as much as the pilot.
        target.scout.add(tuning.births, walker.guide.marginal, heights, turn + 1)
    tuning.total[...] += walker.point.values
    tuning.drift[...] += abs(drift)
    tuning.summed[...] = summed = float(tuning.summed) + 1
    # Windows grow with the chain, and the last fifth of warm-up tunes the steps alone.
    if summed <= clock.iteration / 3 or clock.iteration >= 0.8 * clock.tune:
        return {}
    reference, drift = tuning.total / summed, float(tuning.drift) / summed
    tuning.total[...] = tuning.drift[...] = tuning.summed[...] = 0
    return _measure(target, walker, reference, drift)


def learn_from_leap(target: Target, tuning: Tuning, kind: int, curves: int, leapt: Outcome) -> None:
    """``kind`` is the leap's place in `Tuning.reach`, and ``curves`` how many it moved."""
    owners = max(len(target.owners), 1)
    shortfall = (_LEAP_ACCEPTANCE - leapt.acceptance) * (curves / owners if kind == -1 else 1)
    reach = tuning.reach[kind] - shortfall / math.sqrt(float(tuning.iteration) + 4)
    tuning.reach[kind] = min(
        max(reach, _LEAST_LOG_REACH), math.log(2 * owners) if kind == -1 else 0.0
    )


def _measure(target: Target, walker: Walker, reference: Array, drift: float) -> dict[str, Array]:
    gain, rotation, stretch = target.information(reference, walker.point.extras)
    # A chain that is stuck lies at its own reference, where any steering would look perfect.
    probe = walker.nearby(np.random.default_rng(0))
    stand_in, power, offsets = fit_steering(target, walker.guide, probe, reference)
    found: tuple[Any, ...] = reference, gain * math.sqrt(power), rotation, stretch
    found += walker.point.extras.copy(), count_informed(walker.guide), stand_in, power, offsets
    trusted = stand_in >= 0 and drift < _MOST_DRIFT
    return dict(zip(Tuning._fields, map(np.asarray, (*found, trusted)), strict=False))
