"""The families of curves, their priors, and how the common engine moves them.

A coefficient of a cosine is s z, where z is standard normal and the spread s follows from a row of
logs: of amplitude, length scale and effect amplitude, then of the subjects' length and amplitudes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stancorr.design.cells import gather
from stancorr.gp.spectral import Basis, Kernel, Spectrum
from stancorr.mcmc.basis_curves.hyperpriors import Hyperpriors
from stancorr.mcmc.basis_curves.linear import Map, Terms
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Block, Information, Point, Target
from stancorr.mcmc.scan import State
from stancorr.types import Array

from .hamiltonian import Trajectories
from .problem import Problem, pull_back, to_curves

# From curves (place, column) to the weighted log likelihood and its gradient.
Likelihood = Callable[[Array], tuple[float, Array]]

# Matérn 3/2 with a constant like its other cosines, and with a level, which we hold at nothing.
_KERNELS, _NO_LEVEL = (Kernel(2, level=False), Kernel(2)), -100.0
_MOST_STRETCH = 8.0


class Curves(NamedTuple):
    """``hyper`` has a row for each column, or one for all."""

    z: Array  # (column, term, cosine)
    hyper: Array
    values: Array  # (place, column)


def families(problem: Problem) -> dict[str, tuple[int, int]]:
    """How many columns each has, and how many rows of hyperparameters."""
    own = {} if problem.subjects else {"own": (problem.channels - 1, 1)}
    return {"patterns": (problem.rank, problem.rank), "common": (1, 1), **own}


def hyperprior(problem: Problem) -> tuple[Array, Array]:
    """The means and sds of a row of hyperparameters."""
    size = problem.effects.random.shape[1]
    sds = np.array([1.5, 1.0, 1.5, *[1.0] * (size > 0), *[1.5] * size])
    return np.full(len(sds), math.log(0.2)), sds


def _terms(problem: Problem) -> tuple[Array, Array, Array]:
    """For each effect: the places of its amplitude and its length, and whether it averages zero."""
    fixed, random = (np.arange(part.shape[1]) for part in problem.effects[:2])
    flat = np.r_[fixed < problem.effects.between, random == 0]
    return np.r_[2 * (fixed > 0), 4 + random], np.r_[1 + 0 * fixed, 3 + 0 * random], flat


def spread(problem: Problem, hyper: Array) -> Array:
    """Shape (row of ``hyper``, term, cosine): ``spread`` of the Stan programs."""
    (amplitude, length, flat), grown = _terms(problem), np.exp(hyper)
    sds = _KERNELS[0].sds(np.pi * np.arange(problem.steps), grown[:, length])
    sds *= grown[:, amplitude, None]
    sds[:, flat, 0], count = 0, problem.effects.fixed.shape[1]
    return np.concatenate([sds[:, :count], *[sds[:, count:]] * problem.subjects], axis=1)


def curves_of(problem: Problem, z: Array, hyper: Array) -> Curves:
    return Curves(z, hyper, to_curves(problem.design, spread(problem, hyper) * z))


class CurveBlock:
    """A family as a Gibbs block. To the engine, it is a `Target` and that target's likelihood."""

    def __init__(self, problem: Problem, name: str) -> None:
        steps, (columns, groups), self._name = problem.steps, families(problem)[name], name
        count = problem.count.reshape(-1, steps)
        cells = gather(count.mean(axis=1), *problem.effects[:3])
        self._mixing, self._steps, self._weight = (
            cells.mixing[cells.of_trial],
            steps,
            problem.weight,
        )
        # Where rows are few the posterior is wider than the guide, and takes longer to cross.
        starts = np.arange(0, steps, max(steps // 20, 2))
        local = np.add.reduceat(count.sum(axis=0), starts) / np.diff(starts, append=steps)
        self._stretch = min(math.sqrt(local.mean() / max(local.min(), 1e-9)), _MOST_STRETCH)

        (amplitude, length, flat), (location, sds) = _terms(problem), hyperprior(problem)
        first, size = len(sds) * (np.arange(columns)[:, None] % groups), groups * len(sds)
        scale_at = np.stack(np.broadcast_arrays(size, first + amplitude, first + length), axis=2)
        priors = Hyperpriors.of(
            np.r_[np.tile(location, groups), _NO_LEVEL], np.r_[np.tile(sds, groups), 0]
        )
        priors.partner_at[scale_at[:, ::-1, 2]] = scale_at[:, ::-1, 1]
        basis = Basis(np.zeros((1, steps)), np.pi * np.arange(steps), np.arange(2.0))
        terms = Terms.of(
            Spectrum.of(basis, _KERNELS),
            *cells.loadings,
            cells.mixing.any(axis=0).astype(float),
            np.zeros((columns, steps)),
            np.tile(flat, (columns, 1)),
            scale_at,
            np.zeros((columns, 0, 4)),
            np.zeros(columns, bool),
        )
        shared = np.unique(scale_at[..., 1:]) if groups == 1 else np.zeros(0, np.int64)
        block = Block(name, np.arange(columns), shared, own=groups > 1)
        self._target = Target(terms, priors, (block,), self, self._information)
        self._point = self._target.new_point()
        self._sampler = Sampler(self._target, self._point.values)

    def move(
        self, curves: Curves, likelihood: Likelihood, unit: Callable[[], Array], run: Trajectories
    ) -> Curves:
        """``unit`` gives the information that one row holds on each column's value."""
        self._likelihood, self._unit, point = likelihood, unit, self._point
        prefix, terms = f"{self._name} ", curves.z.shape[1]
        tuning = {k.removeprefix(prefix): v for k, v in run.tuning.items() if k.startswith(prefix)}
        if tuning:
            self._z(point, terms)[...], point.hyper[:-1] = curves.z, curves.hyper.ravel()
            point.hyper[-1] = _NO_LEVEL
            # The trajectory comes first, and finds the log density for itself.
            state = State(point.position.copy(), math.nan, tuning)
        else:  # A chain starts around a step of Fisher scoring.
            mixing, gain = self._mixing, self._information(point.values, point.extras).gain
            pilot = pull_back(np.linalg.pinv(mixing).T, curves.values) / self._steps
            pilot += pull_back(mixing, likelihood(curves.values)[1]) / gain[:, None, None] ** 2
            state = Sampler(self._target, pilot).start(run.rng)
        state, info = self._sampler.sweep(state, run.rng, run.clock)
        moved = self._sampler.walker(state).point
        run.tuning.update({prefix + key: value for key, value in state.tuning.items()})
        run.info[f"{self._name}_acceptance"] = info["acceptance_rate"]
        run.info[f"{self._name}_hyper_acceptance"] = info["leap_acceptance_rate"]
        run.info["n_steps"] += info["n_steps"]
        run.info["diverging"] = max(run.info["diverging"], float(info["diverging"]))
        hyper = moved.hyper[:-1].reshape(curves.hyper.shape).copy()
        return Curves(self._z(moved, terms).copy(), hyper, self._curves(moved.values))

    def _z(self, point: Point, terms: int) -> Array:
        """The engine's other coefficients are of slow noise, of which there is none here."""
        columns, _, padded = point.values.shape
        return point.coefficients.reshape(columns, -1, padded)[:, :terms, : self._steps]

    def _curves(self, values: Array) -> Array:
        return to_curves(self._mixing, values[..., : self._steps])

    def _information(self, values: Array, extras: Array) -> Information:
        gain = np.sqrt(self._weight * self._steps * self._unit())
        return Information(gain, np.eye(len(gain)), self._stretch)

    def _evaluate(self, values: Array, scores: Array | None = None) -> float:
        with np.errstate(all="ignore"):
            value, gradient = self._likelihood(self._curves(values))
            if scores is not None:
                scores[..., : self._steps] = pull_back(self._mixing, gradient)
        return float(value) if math.isfinite(value) else -math.inf

    def value(self, point: Point) -> float:
        return self._evaluate(point.values)

    def gradient(self, point: Point, linear: Map) -> float:
        value, point.gradient[:] = self._evaluate(point.values, point.scores), 0
        linear.add_gradient(point.scores, point.gradient)
        return value

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        values = point.values.copy()
        values[curves] = reference[curves]
        self._evaluate(values, point.scores)
