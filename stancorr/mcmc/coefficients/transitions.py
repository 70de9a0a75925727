"""The two exact moves: a trajectory for the coefficients, and a leap for the hyperparameters.

Each takes a point and the likelihood's value there, and returns the next with its value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.types import Array

from . import linear
from .guide import Guide, mix
from .target import Information, Point, Target

# Updates hyperparameters in place, given (hyperparameters, gain, data).
HyperChain = Callable[[Array, Array, Array], None]


class Outcome(NamedTuple):
    point: Point
    value: float
    error: float  # minus the log of the Metropolis ratio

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
    likelihood, factors = target.likelihood, guide.factors
    noise = rng.standard_normal(target.used.shape) * target.used
    velocity = guide.draw(0.0, noise, guide.data_noise(rng))
    extra_velocity = rng.standard_normal(target.n_extras) / np.sqrt(extra_mass)

    def energy(point: Point, value: float) -> float:
        parts = velocity, guide.observe(velocity), point.coefficients
        squares = sum(np.vdot(part, part) for part in parts) + extra_mass @ extra_velocity**2
        return 0.5 * float(squares) - value

    kick, drift, point = math.tan(step / 2), math.sin(step), start
    first, gradient, extra_gradient = likelihood.gradient(point, factors)
    value, before = first, energy(point, first)
    for done in range(steps + 1):
        size = 2 * kick if 0 < done < steps else kick
        velocity += size * guide.solve(gradient - point.coefficients)
        extra_velocity += size * extra_gradient / extra_mass
        if done < steps:
            moved = point.coefficients + drift * velocity
            extras = point.extras + drift * extra_velocity
            point = Point(start.hyper, moved, extras, guide.values(moved))
            value, gradient, extra_gradient = likelihood.gradient(point, factors)
            if value == -math.inf:
                return Outcome(start, first, math.inf)
    return _decide(start, first, Outcome(point, value, energy(point, value) - before), rng)


def leap(
    target: Target,
    information: Information,
    reference: Array,
    start: Point,
    value: float,
    curves: Array,
    chain: HyperChain,
    rng: np.random.Generator,
) -> Outcome:
    """Move hyperparameters by ``chain``, and carry the coefficients of ``curves`` along.

    The likelihood of these curves given all others is expanded around ``reference``, which gives a
    normal posterior. Under it the coefficients are a function of the hyperparameters and of noise
    that is independent of them. Drawing that noise, running the chain and applying the function
    again is reversible for the normal posterior. So the Metropolis test only has to weigh the
    likelihood against its expansion (Liu 2001, section 9.4).
    """
    terms, gain = target.terms, information.gain[curves]
    rotation = information.rotation[curves][:, curves]
    here = Guide(terms, linear.factorise(terms, start.hyper, curves, gain), rotation)
    scores = target.likelihood.scores(start, curves, reference[curves])
    data = here.whiten(reference[curves]) + mix(rotation.T / gain[:, None], scores)
    hyper = start.hyper.copy()
    chain(hyper, gain, data)

    old = start.coefficients[curves]
    prior_noise, data_noise = rng.standard_normal(old.shape), here.data_noise(rng)
    shortfall = old - here.draw(data, prior_noise, data_noise)
    there = Guide(terms, linear.factorise(terms, hyper, curves, gain), rotation)
    new = there.draw(data, prior_noise + shortfall, data_noise - here.observe(shortfall))
    new *= target.used[curves]

    end = Point(hyper, start.coefficients.copy(), start.extras, start.values.copy())
    end.coefficients[curves], end.values[curves] = new, there.values(new)
    before, after = (data - here.whiten(point.values[curves]) for point in (start, end))
    new_value = target.likelihood.value(end)
    error = value - new_value + 0.5 * float(np.vdot(before - after, before + after))
    return _decide(start, value, Outcome(end, new_value, error), rng)


def _decide(start: Point, value: float, proposal: Outcome, rng: np.random.Generator) -> Outcome:
    accepted = rng.random() < proposal.acceptance
    return proposal if accepted else Outcome(start, value, proposal.error)
