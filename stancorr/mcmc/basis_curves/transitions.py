"""The two exact moves: a trajectory for the coefficients, and a leap for the hyperparameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stancorr.jit import light
from stancorr.jit.functions import standard_normal
from stancorr.jit.lanes import total
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, numbers, vectors, zeros
from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.types import Array

from .dense import Dense
from .guide import Guide, condition, rotate, set_gain, update
from .hyper_chains import Chain, Steps
from .linear import forward
from .steering import Steering
from .target import Likelihood, Point, Target, used_coefficients


class Outcome(NamedTuple):
    error: float  # minus the log of the Metropolis ratio
    acceptance: float
    energy: float = math.nan  # with which a trajectory set out, at its fixed hyperparameters
    step_error: float = math.nan  # the part of a trajectory's error that shorter steps would cure


@dataclass(frozen=True)
class _Work(Struct):
    used: Vectors
    # In the shape of the coefficients.
    noise: Vectors
    solved: Vectors
    velocity: Vectors
    # In the shape of the values.
    data: Vectors
    no_data: Vectors


class Walker:
    """A point that moves, a guide that follows it, and the likelihood's ``value`` there.

    Attributes
    ----------
    steering
        What proposes the moves in the likelihood's place, if anything.
    """

    def __init__(self, target: Target, position: Array, gain: Array, rotation: Array) -> None:
        self.point, self._before = target.new_point(), target.new_point()
        self.point.position[:] = position
        self.curves, self.chain = target.curves, Chain.of(target.priors, target.terms)
        self.guide = Guide.of(target.terms, gain, rotation, self.point.hyper)
        self._gain, self._rotation = gain, rotation
        self.likelihood: Likelihood = target.likelihood
        self.steering: Steering | None = None
        self.value = math.nan
        self.used = used = used_coefficients(target.terms).astype(float)
        self._work = _Work(used, *zeros(3, *used.shape), *zeros(2, *self.point.values.shape))
        self._noise_size = used.shape[1] + self.point.values[0].size
        self.guide.linear.values(self.point.coefficients, self.point.values)
        self.use_dense([])

    def use_dense(self, metrics: list[Dense]) -> None:
        """In trajectories, these take the guide's place for their curves."""
        self.dense, guided = metrics, np.ones(len(self.curves), bool)
        for metric in metrics:
            guided[metric.curves] = False
        self.guided = self.curves[guided]

    def go_to(self, position: Array) -> None:
        point = self.point
        point.position[:], self.value = position, math.nan
        update(self.guide, self.curves, point.hyper)
        self.guide.linear.values(point.coefficients, point.values)

    def draw(self, data: Array, rng: np.random.Generator) -> None:
        """Take the coefficients from the guide's posterior, were these its data."""
        work, point = self._work, self.point
        self._from_guide(self.curves, data, point.coefficients, rng)
        np.multiply(point.coefficients, work.used, out=point.coefficients)
        self.guide.linear.values(point.coefficients, point.values)

    def nearby(self, rng: np.random.Generator) -> Point:
        """The point plus a draw from the guide's covariance. The next move overwrites it."""
        work, other = self._work, self._before
        _copy(self.curves, self.point, other)
        self._from_guide(self.curves, work.no_data, work.velocity, rng)
        other.coefficients[:] += work.velocity * work.used
        self.guide.linear.values(other.coefficients, other.values)
        return other

    def trajectory(
        self, step: float, steps: int, rng: np.random.Generator, stretch: float = 1.0
    ) -> Outcome:
        """Hamiltonian Monte Carlo with the guide's precision as its metric.

        Half kicks of tan(step / 2) and drifts of sin(step) are exact if the posterior is the
        guide's normal distribution, so only the difference between the two causes error.
        """
        guide, curves, work, point = self.guide, self.curves, self._work, self.point
        _copy(curves, point, self._before)
        self._from_guide(self.guided, work.no_data, work.velocity, rng)
        energy = _energy(guide, work, self.guided, point)
        for metric in self.dense:
            noise, raw = work.noise[metric.curves], point.coefficients[metric.curves]
            np.multiply(standard_normal(rng, *raw.shape), work.used[metric.curves], out=noise)
            energy += 0.5 * float(np.vdot(noise, noise) + np.vdot(raw, raw))
            metric.factorise(guide.linear)
            metric.draw(work.noise, work.velocity, stretch)
        force = self.steering or self.likelihood
        value = first = force.gradient(point, guide.linear)
        if self.steering is None:
            self.value = value
        energy, error = energy - self.value, 0.0
        kick = math.tan(step / 2)
        for done in range(steps + 1):
            size = 2 * kick if 0 < done < steps else kick
            drift = math.sin(step) if done < steps else 0.0
            np.subtract(point.gradient, point.coefficients, out=work.noise)
            condition(guide, self.guided, work.no_data, work.noise, work.solved)
            for metric in self.dense:
                metric.solve(work.noise, work.solved, stretch)
            error += _leapfrog(guide, work, point, size, drift)
            if drift and (value := force.gradient(point, guide.linear)) == -math.inf:
                break
        step_error = error + first - value
        if self.steering is not None and value > -math.inf:
            value = self.likelihood.value(point)
        error += self.value - value
        outcome = Outcome(error, acceptance_probability(-error), energy, step_error)
        self._decide(curves, value, outcome, rng)
        return outcome

    def leap(
        self,
        reference: Array,
        curves: Array,
        steps: Steps,
        births: Array,
        rng: np.random.Generator,
        trust: float = 1.0,
    ) -> Outcome:
        """Move hyperparameters by a `Chain`, and carry the coefficients of ``curves`` along.

        The likelihood of these curves given all others is expanded around ``reference``, which
        gives a normal posterior. Under it the coefficients are a function of the hyperparameters
        and of noise that is independent of them. Drawing that noise, running the chain and applying
        the function again is reversible for the normal posterior. So the Metropolis test only has
        to weigh the likelihood against its expansion (Liu 2001, section 9.4).

        Where the curvature is uneven, that test fails often. The expansion then has only the share
        ``trust`` of the normal likelihood's curvature. A noisy copy of the present values supplies
        the rest, and holds them in place (the surrogate data of Murray and Adams 2010).
        """
        guide, work, point, before = self.guide, self._work, self.point, self._before
        _copy(curves, point, before)
        (self.steering or self.likelihood).scores(point, guide.linear, curves, reference)
        if doubt := 1 - trust:
            set_gain(guide, curves, self._gain / math.sqrt(trust), self._rotation)
        _expand(guide, curves, reference, point)
        if doubt:
            noise = math.sqrt(doubt) * standard_normal(rng, len(curves), *reference.shape[1:])
            offset = self._as_data(curves, point.values[curves] - reference[curves])
            guide.marginal.data[curves] += doubt * offset + noise
        update(guide, curves, point.hyper)
        self._from_guide(curves, guide.marginal.data, work.solved, rng)
        error = _explain(guide, work, curves, point)
        self.chain.run(guide.marginal, point.hyper, curves, steps, births, rng)
        update(guide, curves, point.hyper)
        condition(guide, curves, work.data, work.noise, point.coefficients)
        error -= _land(guide, work, curves, point)
        if doubt:
            moved = self._as_data(curves, point.values[curves] - before.values[curves])
            error += float(np.vdot(moved, doubt / 2 * moved - noise))
            set_gain(guide, curves, self._gain, self._rotation)
        value = self.likelihood.value(point)
        error += self.value - value
        outcome = Outcome(error, acceptance_probability(-error))
        if not self._decide(curves, value, outcome, rng) or doubt:
            update(guide, curves, point.hyper)
        return outcome

    def _as_data(self, curves: Array, values: Array) -> Array:
        matrix = self.guide.matrix[curves][:, curves]
        return (matrix @ values.reshape(len(curves), -1)).reshape(values.shape)

    def _from_guide(
        self, curves: Array, data: Array, into: Array, rng: np.random.Generator
    ) -> None:
        """Draw coefficients from the guide's posterior. Its noise stays in the work arrays."""
        work = self._work
        _scatter(work, curves, standard_normal(rng, len(curves), self._noise_size), data)
        condition(self.guide, curves, work.data, work.noise, into)

    def _decide(
        self, curves: Array, value: float, outcome: Outcome, rng: np.random.Generator
    ) -> bool:
        if accepted := rng.random() < outcome.acceptance:
            self.value = value
        else:
            _copy(curves, self._before, self.point)
        return accepted


@light
def _copy(curves: Array, source: Point, into: Point) -> None:
    chosen = numbers(curves)
    for i in range(len(chosen)):
        curve = chosen[i]
        for k in range(len(into.coefficients[0])):
            into.coefficients[curve, k] = source.coefficients[curve, k]
        for j in range(len(into.values[0])):
            for k in range(len(into.values[0, 0])):
                into.values[curve, j, k] = source.values[curve, j, k]
    size = len(into.position)
    for k in range(size - len(into.hyper) - len(into.extras), size):
        into.position[k] = source.position[k]


@light
def _scatter(work: _Work, curves: Array, normal: Array, data: Array) -> None:
    """From a row of noise for each curve: a draw from the prior, and the data plus noise."""
    chosen, noise, seen = numbers(curves), vectors(normal), vectors(data)
    size, blocks = len(work.used[0]), len(seen[0, 0])
    for i in range(len(chosen)):
        curve = chosen[i]
        for k in range(size):
            work.noise[curve, k] = noise[i, k] * work.used[curve, k]
        for j in range(len(seen[0])):
            for k in range(blocks):
                work.data[curve, j, k] = seen[curve, j, k] + noise[i, size + j * blocks + k]


@light
def _energy(guide: Guide, work: _Work, curves: Array, point: Point) -> float:
    """That of the velocity that `condition` has just drawn, and of the coefficients' prior."""
    squares = 0.0
    for i in range(len(curves)):
        curve = numbers(curves)[i]
        for k in range(len(work.used[0])):
            velocity, raw = work.velocity[curve, k], point.coefficients[curve, k]
            squares += velocity * velocity + raw * raw
        for j in range(len(work.data[0])):
            for k in range(len(work.data[0, 0])):
                fitted = work.data[curve, j, k] - guide.residual[curve, j, k]
                squares += fitted * fitted
    return 0.5 * total(squares)


@light
def _leapfrog(guide: Guide, work: _Work, point: Point, kick: float, drift: float) -> float:
    """The force is in ``noise``, and over the mass in ``solved``. Returns `_energy`'s change."""
    change = 0.0
    for curve in range(len(work.used)):
        raw, velocity = point.coefficients[curve], work.velocity[curve]
        for k in range(len(raw)):
            old = velocity[k]
            velocity[k] = new = (old + kick * work.solved[curve, k]) * work.used[curve, k]
            change += kick * work.noise[curve, k] * (old + new)
            change += drift * new * (2 * raw[k] + drift * new)
            raw[k] += drift * new
        if drift:
            forward(guide.linear, curve, raw, point.values[curve])
    return 0.5 * total(change)


@light
def _expand(guide: Guide, curves: Array, reference: Array, point: Point) -> None:
    """Give the guide the data whose likelihood has the point's scores at ``reference``."""
    chosen, around, data = numbers(curves), vectors(reference), guide.marginal.data
    for i in range(len(chosen)):
        curve = chosen[i]
        variance = 1 / (guide.marginal.gain[curve] * guide.marginal.gain[curve])
        for j in range(len(data[0])):
            for k in range(len(data[0, 0])):
                step = variance * rotate(guide, curve, point.scores, j, k)
                data[curve, j, k] = rotate(guide, curve, around, j, k) + step


@light
def _explain(guide: Guide, work: _Work, curves: Array, point: Point) -> float:
    """Change the noise to one that `condition` turns into the point, not into ``solved``.

    Returns minus the guide's log likelihood of the point.
    """
    chosen, squares = numbers(curves), 0.0
    for i in range(len(chosen)):
        curve = chosen[i]
        for k in range(len(work.used[0])):
            work.noise[curve, k] += point.coefficients[curve, k] - work.solved[curve, k]
        for j in range(len(work.data[0])):
            for k in range(len(work.data[0, 0])):
                fitted = rotate(guide, curve, point.values, j, k)
                work.data[curve, j, k] = fitted + guide.residual[curve, j, k]
                misfit = guide.marginal.data[curve, j, k] - fitted
                squares += misfit * misfit
    return 0.5 * total(squares)


@light
def _land(guide: Guide, work: _Work, curves: Array, point: Point) -> float:
    """Give the new coefficients their values, and return what `_explain` does."""
    chosen, squares = numbers(curves), 0.0
    for i in range(len(chosen)):
        curve = chosen[i]
        for k in range(len(work.used[0])):
            point.coefficients[curve, k] *= work.used[curve, k]
        forward(guide.linear, curve, point.coefficients[curve], point.values[curve])
        for j in range(len(work.data[0])):
            for k in range(len(work.data[0, 0])):
                fitted = work.data[curve, j, k] - guide.residual[curve, j, k]
                misfit = guide.marginal.data[curve, j, k] - fitted
                squares += misfit * misfit
    return 0.5 * total(squares)
