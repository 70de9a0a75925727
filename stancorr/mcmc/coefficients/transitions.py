"""The two exact moves: a trajectory for the coefficients, and a leap for the hyperparameters.

Each takes a point and the likelihood's value there, and returns the next with its value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.types import Array

from .guide import Guide
from .target import Point, Target

# Updates hyperparameters in place, given them and the data of a guide.
HyperChain = Callable[[Array, Array], None]


class Outcome(NamedTuple):
    point: Point
    value: float
    error: float  # minus the log of the Metropolis ratio
    shift: Array | None = None  # that a leap proposed for the hyperparameters
    energy: float = math.nan  # with which a trajectory set out, at its fixed hyperparameters

    @property
    def acceptance(self) -> float:
        return acceptance_probability(-self.error)


def trajectory(
    target: Target,
    guide: Guide,
    start: Point,
    extra_mass: Array,
    step: float,
    steps: int,
    rng: np.random.Generator,
) -> Outcome:
    """Hamiltonian Monte Carlo with the guide's precision as its metric.

    Half kicks of tan(step / 2) and drifts of sin(step) are exact if the posterior is the guide's
    normal distribution, so only the difference between the two causes error.
    """
    likelihood, curves = target.likelihood, target.curves
    noise = rng.standard_normal(target.used.shape) * target.used
    velocity = guide.condition(curves, guide.data_noise(curves, rng), noise)
    extra_velocity = rng.standard_normal(target.n_extras) / np.sqrt(extra_mass)

    def energy(point: Point, value: float) -> float:
        parts = velocity, guide.observe(curves, velocity), point.coefficients
        squares = sum(np.vdot(part, part) for part in parts) + extra_mass @ extra_velocity**2
        return 0.5 * float(squares) - value

    kick, drift, point = math.tan(step / 2), math.sin(step), start
    first, gradient, extra_gradient = likelihood.gradient(point, guide.linear)
    value, before, no_data = first, energy(point, first), np.zeros_like(start.values)
    for done in range(steps + 1):
        size = 2 * kick if 0 < done < steps else kick
        velocity += guide.condition(curves, no_data, size * (gradient - point.coefficients))
        if target.n_extras:
            extra_velocity += size * extra_gradient / extra_mass
        if done < steps:
            moved = point.coefficients + drift * velocity
            extras = point.extras + drift * extra_velocity if target.n_extras else point.extras
            point = Point(start.hyper, moved, extras, guide.values(curves, moved))
            value, gradient, extra_gradient = likelihood.gradient(point, guide.linear)
            if value == -math.inf:
                return Outcome(start, first, math.inf, energy=before)
    proposal = Outcome(point, value, energy(point, value) - before, energy=before)
    return _decide(start, first, proposal, rng)


def leap(
    target: Target,
    guide: Guide,
    reference: Array,
    start: Point,
    value: float,
    curves: Array,
    chain: HyperChain,
    tilt: Array,
    rng: np.random.Generator,
) -> Outcome:
    """Move hyperparameters by ``chain``, and carry the coefficients of ``curves`` along.

    The likelihood of these curves given all others is expanded around ``reference``, which gives a
    normal posterior. Under it the coefficients are a function of the hyperparameters and of noise
    that is independent of them. Drawing that noise, running the chain and applying the function
    again is reversible for the normal posterior. So the Metropolis test only has to weigh the
    likelihood against its expansion (Liu 2001, section 9.4).

    Where the curvature is uneven, the normal posterior prefers other scales than the true one does.
    So the chain samples it times exp(``tilt`` · hyperparameters), which the test takes back out.

    The guide follows the point that is returned.
    """
    around = reference[curves]
    scores = target.likelihood.scores(start, curves, around)
    data = guide.whiten(curves, around)
    data += guide.whiten(curves, scores) / guide.roots.gain[curves, None, None] ** 2

    old = start.coefficients[curves]
    prior_noise, noisy = rng.standard_normal(old.shape), data + guide.data_noise(curves, rng)
    shortfall = old - guide.condition(curves, noisy, prior_noise.copy())
    noisy += guide.observe(curves, shortfall)
    end = Point(start.hyper.copy(), start.coefficients.copy(), start.extras, start.values.copy())
    chain(end.hyper, data)
    guide.update(curves, end.hyper)
    new = guide.condition(curves, noisy, prior_noise + shortfall) * target.used[curves]
    end.coefficients[curves] = new
    end.values[curves] = values = guide.values(curves, new)

    before = data - guide.whiten(curves, start.values[curves])
    after = data - guide.whiten(curves, values)
    new_value = target.likelihood.value(end)
    error = value - new_value + 0.5 * float(np.vdot(before - after, before + after))
    shift = end.hyper - start.hyper
    outcome = _decide(start, value, Outcome(end, new_value, error + tilt @ shift, shift), rng)
    if outcome.point is start:
        guide.update(curves, start.hyper)
    return outcome


def _decide(start: Point, value: float, proposal: Outcome, rng: np.random.Generator) -> Outcome:
    accepted = rng.random() < proposal.acceptance
    return proposal if accepted else proposal._replace(point=start, value=value)
