"""One iteration (a trajectory, then leaps), where a chain starts, and what warm-up tunes."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import adapt_step_size, start_step_size, step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from . import hyper_chains, linear
from .guide import Guide, mix
from .target import Block, Information, Point, Target
from .transitions import Outcome, leap, trajectory

_TRAJECTORY_ACCEPTANCE, _LEAP_ACCEPTANCE = 0.85, 0.6
_DURATION = 1.6  # A quarter period gives an independent draw of the guide's normal distribution.
_LONGEST_STEP, _MOST_STEPS = 1.2, 64
_DIVERGENCE = 1000.0
_STEPS_PER_CHOICE = 5  # of a chain on hyperparameters, for each thing that it can move
_FEWEST_LEAPS = 2
_STARTING_ROUNDS = 10


class Tuning(NamedTuple):
    """What a chain learns in warm-up, and then keeps fixed."""

    reference: Array  # values, about the posterior mean
    gain: Array
    rotation: Array
    stretch: Array
    extra_mass: Array
    step: Array  # state of the dual averaging
    # For each block's shared leap, and last for the curves' own: the log of how much it attempts.
    reach: Array
    total: Array  # of the values since the reference was last set
    count: Array
    iteration: Array

    @property
    def information(self) -> Information:
        return Information(self.gain, self.rotation, float(self.stretch))


def start(target: Target, pilot: Array, rng: np.random.Generator) -> State:
    """A draw from the normal approximation around ``pilot``, a rough estimate of the values."""
    priors, extras = target.priors, np.zeros(target.n_extras)
    hyper = priors.location + 0.5 * priors.spread * rng.standard_normal(len(priors.location))
    pooled = priors.location_at >= 0
    hyper[pooled] = hyper[priors.location_at[pooled]]
    # The first few basis functions are a safer place to measure the curvature than all of them.
    smooth = pilot * (np.arange(pilot.shape[2]) < 8)
    gain, rotation, _ = target.likelihood.information(smooth, extras)
    data = mix(gain[:, None] * rotation.T, pilot)
    owners = _owners(target)
    for _ in range(_STARTING_ROUNDS):
        for block in target.blocks:
            _shared_chain(target, block, 1.0, rng, hyper, gain[block.curves], data[block.curves])
        _own_chains(target, owners, 1.0, rng, hyper, gain[owners], data[owners])
    guide = Guide(
        target.terms, linear.factorise(target.terms, hyper, target.curves, gain), rotation
    )
    noise = rng.standard_normal(target.used.shape) * target.used
    coefficients = guide.draw(data, noise, guide.data_noise(rng))
    target.likelihood.forget()
    for _ in range(20):
        point = Point(hyper, coefficients, extras, guide.values(coefficients))
        if (value := target.likelihood.value(point)) > -math.inf:
            break
        coefficients = coefficients / 2
    else:
        raise ValueError("The density is not finite at any start between the data and zero.")
    tuning = Tuning(
        *_measure(target, point, point.values),
        step=start_step_size(0.3),
        reach=np.zeros(len(target.blocks) + 1),
        total=np.zeros_like(pilot),
        count=np.zeros(()),
        iteration=np.zeros(()),
    )
    return State(target.pack(point), value + target.log_prior(point), tuning._asdict())


def sweep(
    target: Target, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    tuning = Tuning(**state.tuning)._replace(iteration=np.array(clock.iteration))
    information = tuning.information
    target.likelihood.forget()
    point, factors = target.unpack(state.position, tuning.gain)
    longest = min(step_size(tuning.step, clock.warming_up), _LONGEST_STEP)
    # Random steps keep any direction from returning to its start, and get out of stiff corners.
    step = longest * min(1.0, 1.6 * math.sqrt(rng.random()) + 0.05)
    duration = _DURATION * information.stretch * rng.uniform(0.7, 1.3)
    steps = min(math.ceil(duration / step), _MOST_STEPS)
    step = min(step, duration / steps)
    guide = Guide(target.terms, factors, tuning.rotation)
    with np.errstate(all="ignore"):
        last = travelled = trajectory(target, guide, point, tuning.extra_mass, step, steps, rng)
        jump = partial(leap, target, information, tuning.reference)
        rates = []
        for block, reach in zip(target.blocks, np.exp(tuning.reach), strict=False):
            chain = partial(_shared_chain, target, block, reach, rng)
            last = jump(last.point, last.value, block.curves, chain, rng)
            rates.append(last.acceptance)
        reach, own_rates = math.exp(tuning.reach[-1]), []
        for curves in _batches(_owners(target), reach, rng):
            chain = partial(_own_chains, target, curves, reach, rng)
            last = jump(last.point, last.value, curves, chain, rng)
            own_rates.append(last.acceptance)
    rates.append(sum(own_rates) / len(own_rates))
    if clock.warming_up:
        tuning = _adapt(target, tuning, last.point, travelled, np.array(rates), clock)
    info = {
        "acceptance_rate": travelled.acceptance,
        "leap_acceptance_rate": rates[-1],
        "diverging": not travelled.error < _DIVERGENCE,
        "energy_error": travelled.error,
        "n_steps": steps + 1,
        "step_size": step,
    }
    log_density = last.value + target.log_prior(last.point)
    return State(target.pack(last.point), log_density, tuning._asdict()), info


def _owners(target: Target) -> Array:
    """The curves that have hyperparameters of their own."""
    return np.flatnonzero((target.priors.location_at[target.terms.scale_at] >= 0).any(axis=(1, 2)))


def _batches(curves: Array, reach: float, rng: np.random.Generator) -> list[Array]:
    """Every curve at least once, about ``reach`` of them at a time."""
    order, size = rng.permutation(curves), max(1, int(reach))
    batches = [order[first : first + size] for first in range(0, len(order), size)]
    return batches * -(-_FEWEST_LEAPS // len(batches))


def _noise(choices: int, reach: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """For a chain of random length: a short one is still accepted where the expansion is poor."""
    longest = _STEPS_PER_CHOICE * choices * min(reach, 1.0)
    steps = math.ceil(longest * min(1.0, 4 * rng.random() ** 2 + 1e-9))
    return 1 - rng.random((steps, 4)) * (1 - 1e-12) - 1e-12, rng.standard_normal((steps, 4))


def _own_chains(
    target: Target,
    curves: Array,
    reach: float,
    rng: np.random.Generator,
    hyper: Array,
    gain: Array,
    data: Array,
) -> None:
    terms = target.terms
    for i, curve in enumerate(curves):
        noise = _noise(2 * (terms.scale_at.shape[1] + terms.episodes[curve]), reach, rng)
        hyper_chains.own_chain(terms, target.priors, hyper, curve, gain[i], data[i], *noise)


def _shared_chain(
    target: Target,
    block: Block,
    reach: float,
    rng: np.random.Generator,
    hyper: Array,
    gain: Array,
    data: Array,
) -> None:
    noise = _noise(len(block.shared), reach, rng)
    hyper_chains.shared_chain(
        target.terms, target.priors, hyper, block.shared, block.curves, gain, data, *noise
    )


def _adapt(
    target: Target, tuning: Tuning, point: Point, travelled: Outcome, rates: Array, clock: Clock
) -> Tuning:
    acceptance = travelled.acceptance
    if step_size(tuning.step, True) >= _LONGEST_STEP:
        acceptance = min(acceptance, _TRAJECTORY_ACCEPTANCE)
    adapt_step_size(tuning.step, acceptance, _TRAJECTORY_ACCEPTANCE, gain=2.0)
    most = np.r_[np.zeros(len(target.blocks)), math.log(len(_owners(target)) + 0.5)]
    reach = tuning.reach + (rates - _LEAP_ACCEPTANCE) / math.sqrt(clock.iteration + 4)
    tuning = tuning._replace(
        reach=np.clip(reach, -2.5, most), total=tuning.total + point.values, count=tuning.count + 1
    )
    # Windows grow with the chain, and the last fifth of warm-up tunes the steps alone.
    if tuning.count > clock.iteration / 3 and clock.iteration < 0.8 * clock.tune:
        measured = _measure(target, point, tuning.total / tuning.count)
        fresh = 0 * tuning.total, np.zeros(()), tuning.iteration
        return Tuning(*measured, tuning.step, tuning.reach, *fresh)
    return tuning


def _measure(target: Target, point: Point, reference: Array) -> tuple[Array, ...]:
    """The first five fields of `Tuning`."""
    gain, rotation, stretch = target.likelihood.information(reference, point.extras)
    factors = linear.factorise(target.terms, point.hyper, target.curves, gain)
    mass = np.ones(target.n_extras)
    for k, shift in enumerate(1e-3 * np.eye(target.n_extras)):
        below, above = (
            target.likelihood.gradient(point._replace(extras=point.extras + side * shift), factors)
            for side in (-1, 1)
        )
        curvature = abs(above[2][k] - below[2][k]) / 2e-3
        if math.isfinite(curvature + above[0] + below[0]):
            mass[k] = max(curvature, 0.25)
    return reference, gain, rotation, np.array(stretch), mass
