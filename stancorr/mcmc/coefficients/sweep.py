"""One iteration (a trajectory, then leaps), where a chain starts, and what warm-up tunes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import adapt_step_size, start_step_size, step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from . import hyper_chains
from .guide import Guide
from .target import Block, Information, Point, Target
from .transitions import HyperChain, Outcome, leap, trajectory

_TRAJECTORY_ACCEPTANCE, _LEAP_ACCEPTANCE = 0.85, 0.6
_DURATION = 1.6  # A quarter period gives an independent draw of the guide's normal distribution.
_LONGEST_STEP, _MOST_STEPS = 1.2, 64
_DIVERGENCE = 1000.0
_STEPS_PER_CHOICE = 20  # of a chain on hyperparameters, for each thing that it can move
_CHEAP_CURVES = 3
_STARTING_ROUNDS = 10
_MEMORY, _USUAL_TILT = 0.99, 30.0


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
    tilt: Array  # see `leap`
    products: Array  # of the regression that finds it, over the shared hyperparameters
    total: Array  # of the values since the reference was last set
    summed: Array
    iteration: Array


def pilot_information(target: Target, pilot: Array) -> Information:
    """A pilot counts all times alike, so it is only as precise as flat curves would make it."""
    flat = pilot * (np.arange(pilot.shape[2]) == 0)
    return target.likelihood.information(flat, np.zeros(target.n_extras))


def start(target: Target, pilot: Array, rng: np.random.Generator) -> State:
    """A draw from the normal approximation around ``pilot``, a rough estimate of the values."""
    priors, extras = target.priors, np.zeros(target.n_extras)
    hyper = priors.location + 0.5 * priors.spread * rng.standard_normal(len(priors.location))
    pooled = priors.location_at >= 0
    hyper[pooled] = hyper[priors.location_at[pooled]]
    gain, rotation, _ = pilot_information(target, pilot)
    guide, curves = Guide(target.terms, gain, rotation, hyper), target.curves
    data, owners = guide.whiten(curves, pilot), target.owners
    # Episodes go first: a chain easily trades them for smooth change, but seldom the other way.
    held = replace(target, priors=priors._replace(location_at=np.full(len(pooled), -1)))
    for _ in range(_STARTING_ROUNDS):
        _own_chains(held, guide, owners, 1.0, rng, hyper, data[owners])
    for _ in range(_STARTING_ROUNDS):
        for block in target.blocks:
            _shared_chain(target, guide, block, 1.0, 0 * hyper, rng, hyper, data[block.curves])
        _own_chains(target, guide, owners, 1.0, rng, hyper, data[owners])
    guide.update(curves, hyper)
    noise = rng.standard_normal(target.used.shape) * target.used
    coefficients = guide.condition(curves, data + guide.data_noise(curves, rng), noise)
    target.likelihood.forget()
    for _ in range(20):
        point = Point(hyper, coefficients, extras, guide.values(curves, coefficients))
        if (value := target.likelihood.value(point)) > -math.inf:
            break
        coefficients = coefficients / 2
    else:
        raise ValueError("The density is not finite at any start between the data and zero.")
    tuning = Tuning(
        **_measure(target, guide, point, point.values),
        step=start_step_size(0.3),
        reach=np.zeros(len(target.blocks) + 1),
        tilt=np.zeros_like(hyper),
        products=np.zeros((len(target.tilted), len(target.tilted) + 1)),
        total=np.zeros_like(pilot),
        summed=np.zeros(()),
        iteration=np.zeros(()),
    )
    return State(target.pack(point), value + target.log_prior(point), tuning._asdict())


def sweep(
    target: Target, state: State, rng: np.random.Generator, clock: Clock
) -> tuple[State, Info]:
    tuning = Tuning(**state.tuning)._replace(iteration=np.array(clock.iteration))
    target.likelihood.forget()
    point, guide = target.unpack(state.position, tuning.gain, tuning.rotation)
    longest = min(step_size(tuning.step, clock.warming_up), _LONGEST_STEP)
    # Random steps keep any direction from returning to its start, and get out of stiff corners.
    step = longest * min(1.0, 1.6 * math.sqrt(rng.random()) + 0.05)
    duration = _DURATION * float(tuning.stretch) * rng.uniform(0.7, 1.3)
    steps = min(math.ceil(duration / step), _MOST_STEPS)
    step = min(step, duration / steps)
    with np.errstate(all="ignore"):
        last = travelled = trajectory(target, guide, point, tuning.extra_mass, step, steps, rng)
        shortfalls, rates = np.zeros(len(tuning.reach)), []
        for kind, curves, chain in _leaps(target, guide, tuning, clock.iteration, rng):
            last = leap(target, guide, tuning.reference, *last[:2], curves, chain, tuning.tilt, rng)
            if clock.warming_up and kind >= 0:
                tuning = _adapt_tilt(target, tuning, last)
            shortfalls[kind] += (_LEAP_ACCEPTANCE - last.acceptance) * len(curves)
            rates.append(last.acceptance)
    if clock.warming_up:
        tuning = _adapt(target, guide, tuning, last.point, travelled, shortfalls, clock)
    info = {
        "acceptance_rate": travelled.acceptance,
        "leap_acceptance_rate": sum(rates) / len(rates),
        "diverging": not travelled.error < _DIVERGENCE,
        "energy": travelled.energy,
        "energy_error": travelled.error,
        "n_steps": steps + 1,
        "step_size": step,
    }
    log_density = last.value + target.log_prior(last.point)
    return State(target.pack(last.point), log_density, tuning._asdict()), info


def _leaps(
    target: Target, guide: Guide, tuning: Tuning, iteration: int, rng: np.random.Generator
) -> Iterator[tuple[int, Array, HyperChain]]:
    """Each leap's place in `Tuning.reach`, its curves and its chain.

    The last block's curves move their own hyperparameters, about ``reach`` curves at a time, and
    those that they share. The other blocks take turns.
    """
    reach, blocks = np.exp(tuning.reach), target.blocks
    size, owners = max(1, int(reach[-1])), target.owners
    shared = partial(_shared_chain, target, guide, blocks[-1], min(reach[-2:]), tuning.tilt, rng)
    if size >= len(owners):
        own = partial(_own_chains, target, guide, owners, reach[-1], rng)
        yield -1, owners, partial(_either_order, (own, shared), rng)
    else:
        for curves in np.array_split(rng.permutation(owners), -(-len(owners) // size)):
            yield -1, curves, partial(_own_chains, target, guide, curves, reach[-1], rng)
        yield -2, owners, shared
    if turns := len(blocks) - 1:
        k = iteration % turns
        chain = partial(_shared_chain, target, guide, blocks[k], reach[k], tuning.tilt, rng)
        yield k, blocks[k].curves, chain


def _either_order(
    chains: tuple[HyperChain, HyperChain], rng: np.random.Generator, hyper: Array, data: Array
) -> None:
    """Two reversible chains in a random order are reversible."""
    for chain in chains[:: 1 if rng.random() < 0.5 else -1]:
        chain(hyper, data)


def _lengthening(target: Target, curves: Array) -> float:
    """A chain on very few curves costs less than the rest of its leap, so it runs for longer."""
    return max(1, _CHEAP_CURVES / len(curves) / (1 + len(target.terms.random)))


def _noise(
    count: int, choices: float, reach: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For chains of random length: a short one is still accepted where the expansion is poor."""
    longest = _STEPS_PER_CHOICE * choices * min(reach, 1.0)
    shape = count, math.ceil(longest * min(1.0, 4 * rng.random() ** 2 + 1e-9)), 4
    return rng.random(shape), rng.standard_normal(shape)


def _own_chains(
    target: Target,
    guide: Guide,
    curves: Array,
    reach: float,
    rng: np.random.Generator,
    hyper: Array,
    data: Array,
) -> None:
    terms = target.terms
    # Only a step on an episode costs the same for any number of subjects.
    favour = 2 + len(terms.random) // 3
    choices = 2 * terms.scale_at.shape[1] + favour * terms.episode_at.shape[1]
    noise = _noise(len(curves), choices * _lengthening(target, target.owners), reach, rng)
    hyper_chains.own_chains(
        terms, guide.linear, guide.roots, target.priors, hyper, curves, data, *noise, favour
    )


def _shared_chain(
    target: Target,
    guide: Guide,
    block: Block,
    reach: float,
    tilt: Array,
    rng: np.random.Generator,
    hyper: Array,
    data: Array,
) -> None:
    choices = len(block.shared) * _lengthening(target, block.curves)
    (uniform,), (normal,) = _noise(1, choices, reach, rng)
    priors = target.priors
    priors = priors._replace(location=priors.location + tilt * priors.spread**2)
    parts = target.terms, guide.linear, guide.roots, priors
    hyper_chains.shared_chain(*parts, hyper, block.curves, data, uniform, normal, block.shared)


def _adapt(
    target: Target,
    guide: Guide,
    tuning: Tuning,
    point: Point,
    travelled: Outcome,
    shortfalls: Array,
    clock: Clock,
) -> Tuning:
    """``shortfalls`` are those of the leaps' acceptance, summed over their curves."""
    acceptance = travelled.acceptance
    if step_size(tuning.step, True) >= _LONGEST_STEP:
        acceptance = min(acceptance, _TRAJECTORY_ACCEPTANCE)
    adapt_step_size(tuning.step, acceptance, _TRAJECTORY_ACCEPTANCE, gain=2.0)
    sizes = [*(len(block.curves) for block in target.blocks), len(target.owners)]
    most = [0.0] * len(target.blocks) + [math.log(2 * sizes[-1])]
    reach = tuning.reach - shortfalls / sizes / math.sqrt(clock.iteration + 4)
    tuning = tuning._replace(
        reach=np.clip(reach, -2.5, most),
        total=tuning.total + point.values,
        summed=tuning.summed + 1,
    )
    # Windows grow with the chain, and the last fifth of warm-up tunes the steps alone.
    if tuning.summed > clock.iteration / 3 and clock.iteration < 0.8 * clock.tune:
        measured = _measure(target, guide, point, tuning.total / tuning.summed)
        return tuning._replace(**measured, total=0 * tuning.total, summed=np.zeros(()))
    return tuning


def _adapt_tilt(target: Target, tuning: Tuning, leapt: Outcome) -> Tuning:
    """Regress the leaps' log ratios on their shifts, forgetting slowly and damping large errors."""
    if leapt.shift is None or not math.isfinite(leapt.error):
        return tuning
    shift, tilt = leapt.shift[target.tilted], tuning.tilt.copy()
    row = np.append(shift, tilt[target.tilted] @ shift - leapt.error)
    products = _MEMORY * tuning.products + np.outer(shift, row) / (1 + abs(leapt.error))
    ridge = np.eye(len(shift)) / _USUAL_TILT**2
    tilt[target.tilted] = np.linalg.solve(products[:, :-1] + ridge, products[:, -1])
    return tuning._replace(tilt=tilt, products=products)


def _measure(target: Target, guide: Guide, point: Point, reference: Array) -> dict[str, Array]:
    """The first five fields of `Tuning`."""
    gain, rotation, stretch = target.likelihood.information(reference, point.extras)
    mass, linear = np.ones(target.n_extras), guide.linear
    for k, shift in enumerate(1e-3 * np.eye(target.n_extras)):
        below, above = (
            target.likelihood.gradient(point._replace(extras=point.extras + side * shift), linear)
            for side in (-1, 1)
        )
        curvature = abs(above[2][k] - below[2][k]) / 2e-3
        if math.isfinite(curvature + above[0] + below[0]):
            mass[k] = max(curvature, 0.25)
    found = reference, gain, rotation, np.array(stretch), mass
    return dict(zip(Tuning._fields, found, strict=False))
