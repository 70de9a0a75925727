"""Moves for a set of curves and their hyperparameters, guided by a diagonal Gaussian.

A coefficient is β = s z, where z is standard normal and the spread s follows from the
hyperparameters θ = log(amplitude, length scale, effect amplitude). The cosines are orthogonal, so
the log likelihood is close to Σ (h β − I β² / 2), with I the Fisher information and h set by the
gradient at a reference. Under that guide z = m(θ) + r(θ) η with η standard normal and independent
of θ. The moves work on θ and η, and are corrected for the remainder, so they are exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stancorr.jit import kernel
from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.types import Array

from .hamiltonian import QUARTER_TURN, Trajectories, circular
from .problem import Problem

# From curves (place, column) to the weighted log likelihood and its gradient.
Likelihood = Callable[[Array], tuple[float, Array]]

HYPER_LOCATION, HYPER_SPREAD = np.log([0.2, 0.2, 0.2]), np.array([1.5, 1.0, 1.5])
# Of the search for a start. The last one keeps the power at high frequencies.
_DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1.5, 1, 1.5]])
_HYPER_STEPS, _MOST_STRETCH, _REFERENCE_MEMORY = 25, 8.0, 20


class Curves(NamedTuple):
    """``z`` is (coefficient, column). ``hyper`` has a row for each column, or one for all."""

    z: Array
    hyper: Array

    def coefficients(self, problem: Problem) -> Array:
        return spread(self.hyper, problem.steps, problem.coefficients) * self.z

    def values(self, problem: Problem) -> Array:
        return problem.curves(self.coefficients(problem))

    def log_prior(self) -> float:
        standard = (self.hyper - HYPER_LOCATION) / HYPER_SPREAD
        return -0.5 * float(np.vdot(self.z, self.z) + np.vdot(standard, standard))


def flat_curves(problem: Problem, columns: int, groups: int) -> Curves:
    return Curves(np.zeros((problem.coefficients, columns)), np.tile(HYPER_LOCATION, (groups, 1)))


@kernel
def spread(hyper: Array, steps: int, coefficients: int) -> Array:
    """Shape (coefficient, group): `matern32_spread` of the Stan library."""
    out = np.zeros((coefficients, len(hyper)))
    for g in range(len(hyper)):
        length = math.exp(hyper[g, 1])
        height = math.sqrt(4 / math.sqrt(3) * length)
        level, effect = height * math.exp(hyper[g, 0]), height * math.exp(hyper[g, 2])
        for i in range(1, coefficients):
            out[i, g] = (level if i < steps else effect) / (
                1 + (math.pi * (i % steps) * length) ** 2 / 3
            )
    return out


@kernel
def _log_marginal(hyper: Array, steps: int, information: Array, squares: Array) -> float:
    """Of one group's hyperparameters under the guide. The arrays are (column, coefficient)."""
    variance = spread(hyper.reshape(1, 3), steps, information.shape[1])[:, 0] ** 2
    total, product = 0.0, 1.0
    for k in range(3):
        total -= ((hyper[k] - HYPER_LOCATION[k]) / HYPER_SPREAD[k]) ** 2
    for q in range(len(information)):
        for i in range(variance.size):
            precision = 1 + information[q, i] * variance[i]
            total += squares[q, i] * variance[i] / precision
            product *= precision
            if product > 1e150:
                total, product = total - math.log(product), 1.0
    return 0.5 * (total - math.log(product))


@kernel
def _walk(
    hyper: Array,
    steps: int,
    information: Array,
    squares: Array,
    jumps: Array,
    thresholds: Array,
) -> None:
    """Take, in place, each jump that raises `_log_marginal` by more than its threshold."""
    value = _log_marginal(hyper, steps, information, squares)
    for n in range(len(jumps)):
        proposed = _log_marginal(hyper + jumps[n], steps, information, squares)
        if proposed - value > thresholds[n]:
            value = proposed
            for k in range(3):
                hyper[k] += jumps[n, k]


class Guide:
    """``unit`` is the information that one row holds on each column's value."""

    def __init__(
        self, problem: Problem, likelihood: Likelihood, unit: Array, reference: Array
    ) -> None:
        self.problem, self.likelihood = problem, likelihood
        self.information = np.outer(problem.information, unit)
        self.at_reference, gradient = likelihood(problem.curves(reference))
        self.linear = self.information * reference + problem.pull_back(gradient)

    def moments(self, hyper: Array) -> tuple[Array, Array, Array]:
        """The spread, and the mean and sd of z."""
        s = spread(hyper, self.problem.steps, self.problem.coefficients)
        variance = 1 / (1 + self.information * s**2)
        return s, s * self.linear * variance, np.sqrt(variance)

    def density(self, moments: tuple[Array, Array, Array], eta: Array) -> tuple[float, Array]:
        """The log density of η, and the remainder's gradient."""
        s, mean, sd = moments
        beta = s * (mean + sd * eta)
        value, gradient = self.likelihood(self.problem.curves(beta))
        pull = self.information * beta
        value -= np.vdot(beta, self.linear - pull / 2) + np.vdot(eta, eta) / 2
        return value, s * sd * (self.problem.pull_back(gradient) - self.linear + pull)

    def tilt(self, hyper: Array, eta: Array, force: Array) -> Array:
        """The remainder's gradient in θ with η held, from its gradient ``force`` in η."""
        _, mean, sd = self.moments(hyper)
        by_spread, slopes = self._by_group(force * sd * (2 * mean + sd * eta), hyper)
        return (slopes @ by_spread[..., None])[..., 0]

    def hyper_roots(self, hyper: Array) -> Array:
        """A root of the inverse of each group's Fisher information on θ, the prior's included."""
        known = 1 - self.moments(hyper)[2] ** 2
        by_spread, slopes = self._by_group(2 * known**2, hyper)
        information = slopes * by_spread[:, None] @ slopes.mT + np.diag(HYPER_SPREAD**-2)
        return np.linalg.inv(np.linalg.cholesky(information))

    def _by_group(self, values: Array, hyper: Array) -> tuple[Array, Array]:
        """Sums over a group's columns (group, coefficient), and ∂ log s / ∂θ (group, 3, ...)."""
        effect, frequency = np.divmod(np.arange(len(values)), self.problem.steps)
        bend = np.outer(np.exp(hyper[:, 1]), np.pi * frequency) ** 2 / 3
        slopes = np.empty((len(hyper), 3, len(values)))
        slopes[:, 0], slopes[:, 1], slopes[:, 2] = effect == 0, 2 / (1 + bend) - 1.5, effect > 0
        return values.reshape(len(values), len(hyper), -1).sum(axis=2).T, slopes

    def walk(self, hyper: Array, jumps: Array, thresholds: Array) -> Array:
        """Each group's hyperparameters after its own jumps (group, step, 3)."""
        hyper, shape = hyper.copy(), (len(hyper), -1, len(self.linear))
        information, squares = (
            np.ascontiguousarray(part.T).reshape(shape)
            for part in (self.information, self.linear**2)
        )
        for g, row in enumerate(hyper):
            _walk(row, self.problem.steps, information[g], squares[g], jumps[g], thresholds[g])
        return hyper


def move_curves(
    name: str,
    curves: Curves,
    problem: Problem,
    likelihood: Likelihood,
    unit: Array,
    run: Trajectories,
) -> Curves:
    """Move θ with η held, and then η."""
    rng, reference = run.rng, run.tuning[f"{name}_reference"]
    guide = Guide(problem, likelihood, unit, reference)
    hyper, moments = curves.hyper, guide.moments(curves.hyper)
    eta = (curves.z - moments[1]) / moments[2]
    known = guide.density(moments, eta)

    # Identical Metropolis steps are reversible for the guide, which leaves only the remainder. Over
    # thousands of coefficients a small error in I gives that a steep slope, so the steps take on
    # the average slope of warm-up.
    tilt, roots = run.tuning[f"{name}_tilt"], run.tuning[f"{name}_roots"]
    if run.clock.warming_up:
        tilt += (guide.tilt(hyper, eta, known[1]) - tilt) / _REFERENCE_MEMORY
        roots += (guide.hyper_roots(hyper) - roots) / min(
            run.clock.iteration + 1, _REFERENCE_MEMORY
        )
    shape = (len(hyper), _HYPER_STEPS)
    jumps = rng.standard_normal((*shape, 3)) * np.exp(rng.uniform(-1, 1, (*shape, 1))) @ roots
    proposal = guide.walk(
        hyper, jumps, -rng.exponential(size=shape) - (jumps @ tilt[..., None])[..., 0]
    )
    proposed_moments = guide.moments(proposal)
    with np.errstate(all="ignore"):
        proposed = guide.density(proposed_moments, eta)
    acceptance = acceptance_probability(proposed[0] - known[0] - np.vdot(tilt, proposal - hyper))
    run.info[f"{name}_hyper_acceptance"] = acceptance
    if rng.random() < acceptance:
        hyper, moments, known = proposal, proposed_moments, proposed

    # Where rows are few the posterior is wider than the guide, and takes longer to cross.
    duration = QUARTER_TURN * min(math.sqrt(problem.unevenness), _MOST_STRETCH)
    eta = run(name, eta, lambda x: guide.density(moments, x), circular, duration, known)
    z = moments[1] + moments[2] * eta
    if run.clock.warming_up:
        reference += (moments[0] * z - reference) / _REFERENCE_MEMORY
    return Curves(z, hyper)


def climb(curves: Curves, problem: Problem, likelihood: Likelihood, unit: Array) -> Curves:
    """One step of Fisher scoring, at the hyperparameters that the guide favours."""
    beta = curves.coefficients(problem)
    guide = Guide(problem, likelihood, unit, beta)
    sizes = np.repeat([1, 1, 0.5, 0.5, 0.2, 0.2], 2) * np.tile([1, -1], 6)
    jumps = np.tile((sizes[:, None, None] * _DIRECTIONS).reshape(-1, 3), (len(curves.hyper), 1, 1))
    hyper = guide.walk(curves.hyper, jumps, np.zeros(jumps.shape[:2]))
    s, goal, _ = guide.moments(hyper)
    z = np.divide(beta, s, out=np.zeros_like(beta), where=s > 0)
    here = guide.at_reference - np.vdot(z, z) / 2
    for share in 0.5 ** np.arange(12):
        trial = z + share * (goal - z)
        with np.errstate(all="ignore"):
            if likelihood(problem.curves(s * trial))[0] - np.vdot(trial, trial) / 2 >= here:
                return Curves(trial, hyper)
    return Curves(z, hyper)
