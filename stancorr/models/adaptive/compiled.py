"""The shipped programs' density without Stan, which is several times faster.

It is used only where it agrees with the program in force.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from stancorr.jit import light
from stancorr.jit.functions import multiply, tiled
from stancorr.jit.lanes import total
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, numbers, vectors, whole, zeros
from stancorr.mcmc.basis_curves.linear import Map, Terms, add_adjoint
from stancorr.mcmc.basis_curves.target import Point
from stancorr.types import Array

from .layout import STEADY_PEAK, STEADY_SCALE
from .problem import Problem

_NONE = np.zeros(0, dtype=np.int64)
_SQUARED_PEAK = (STEADY_PEAK / STEADY_SCALE) ** 2


@dataclass(frozen=True)
class _Work(Struct):
    """The way from values (curve, J, K) to curves (curve, cell, time), and from slopes back."""

    to_times: Vectors
    to_functions: Vectors
    # The entries of the cells' mixing matrix that are not zero.
    cell_at: Array
    value_at: Array
    loadings: Array
    known: Vectors  # the values that the curves are of
    curves: Vectors
    slopes: Vectors
    # The same two and their coefficients, with a row for each cell of each curve.
    curve_rows: Vectors
    slope_rows: Vectors
    coefficients: Vectors
    rows: Array
    replaced: Array
    first_level: int  # the first curve whose level is a coordinate of the steady rows


def excess_of(extra: float) -> float:
    """How far a Student-t's ``nu`` is above 2."""
    return math.exp(min(max(extra, -100), 100))


class CompiledLikelihood:
    """A `Likelihood` for some cells' ``trials``. A Student-t has log(nu - 2) as its last extra.

    It keeps the curves of the last call, and works out only those that have changed.
    """

    def __init__(
        self, problem: Problem, terms: Terms, trials: dict[int, Array], student_t: bool
    ) -> None:
        self._student_t, self._no_map = student_t, Map.empty(terms)
        mixing, functions = problem.cells.mixing[list(trials)], problem.basis.functions
        (count, size), cells, times = terms.noise.shape, len(trials), whole(len(functions))
        curves, slopes = zeros(2, count, cells, times)
        cell_at, value_at = map(np.array, np.nonzero(mixing))
        self._work = _Work(
            tiled(functions.T),
            tiled(functions),
            cell_at,
            value_at,
            loadings=mixing[mixing != 0],
            known=zeros(count, mixing.shape[1], size),
            curves=curves,
            slopes=slopes,
            curve_rows=curves.reshape(-1, times),
            slope_rows=slopes.reshape(-1, times),
            coefficients=zeros(count * cells, size),
            rows=np.zeros(count * cells, np.int64),
            replaced=np.zeros(count, np.int64),
            first_level=count - problem.covariance.coordinates,
        )
        self._likelihood = problem.covariance.likelihood(list(trials.values()), student_t)
        self._scale_is_inferred = problem.covariance.infers("sd")
        self._all, self._weight, self._fixed_nu = np.arange(count), problem.weight, 0.0
        seen = np.concatenate([np.isfinite(y).sum(axis=2).ravel() for y in trials.values()])
        self._tally = [(int(k), float(n)) for k, n in enumerate(np.bincount(seen)) if k and n]

    def tempered(self, power: float, nu: float = 0.0) -> "CompiledLikelihood":
        """A twin with another weight. A Student-t's may have a fixed ``nu``, and then no extra."""
        twin = copy.copy(self)
        twin._weight *= power
        if nu:
            twin._student_t, twin._fixed_nu = False, nu
        return twin

    def value(self, point: Point) -> float:
        return self._evaluate(point, self._no_map, _NONE, point.values, False)

    def gradient(self, point: Point, linear: Map) -> float:
        return self._evaluate(point, linear, self._all, point.values, True)

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        self._evaluate(point, linear, curves, reference, False)

    def _nu(self, extras: Array) -> tuple[float, float]:
        if not self._student_t:
            return self._fixed_nu, self._fixed_nu
        excess = excess_of(extras[-1])
        return 2 + excess, excess + 2 * self._scale_is_inferred

    def _evaluate(
        self, point: Point, linear: Map, wanted: Array, reference: Array, pull_back: bool
    ) -> float:
        weight, (nu, divisor) = self._weight, self._nu(point.extras)
        work = self._work
        _to_times(work, point, linear, wanted, reference)
        value, logs, ratios = self._likelihood(
            work.curves, nu, divisor, len(wanted) > 0, work.slopes
        )
        value = weight * value if weight else 0.0
        value += _to_scores(work, point, linear, wanted, pull_back, weight)
        if self._student_t:
            from scipy.special import digamma

            slope = 0.5 * (ratios - logs)
            for size, count in self._tally:
                half = (nu + size) / 2
                constant = math.lgamma(half) - math.lgamma(nu / 2) - size / 2 * math.log(divisor)
                value += weight * count * constant
                slope += 0.5 * count * (digamma(half) - digamma(nu / 2) - size / divisor)
            value += math.log(nu) - 0.1 * nu + float(point.extras[-1])
            point.extra_gradient[-1] = (weight * slope + 1 / nu - 0.1) * (nu - 2) + 1
        return value if math.isfinite(value) else -math.inf


@light
def _to_times(work: _Work, point: Point, linear: Map, curves: Array, reference: Array) -> None:
    """Bring the curves up to date, with the values of ``curves`` taken from ``reference``."""
    wanted, count, cells = numbers(curves), len(work.curves), len(work.curves[0])
    values, blocks = linear.terms.n_values, len(work.known[0, 0])
    found = 0 * count  # A literal would be compiled apart.
    for i in range(len(wanted)):
        work.replaced[wanted[i]] = 1
    for curve in range(count):
        source = vectors(reference)[curve] if work.replaced[curve] else point.values[curve]
        known, same, work.replaced[curve] = work.known[curve], 0.0, 0
        for j in range(values):
            for k in range(blocks):
                same += (known[j, k] == source[j, k]) - 1
                known[j, k] = source[j, k]
        if total(same) < 0:
            for row in range(curve * cells, (curve + 1) * cells):
                work.rows[found], found = row, found + 1
                for k in range(blocks):
                    work.coefficients[row, k] = 0.0
            for m in range(len(work.loadings)):
                into = work.coefficients[curve * cells + work.cell_at[m]]
                for k in range(blocks):
                    into[k] += work.loadings[m] * source[work.value_at[m], k]
    multiply(numbers(work.coefficients), work.rows, found, work.to_times, work.curve_rows)


@light
def _to_scores(
    work: _Work, point: Point, linear: Map, curves: Array, pull_back: bool, weight: float
) -> float:
    """Leave the scores of ``curves`` in the point. Returns what the steady levels' prior adds."""
    wanted, count, cells = numbers(curves), len(work.curves), len(work.curves[0])
    values, blocks = linear.terms.n_values, len(work.known[0, 0])
    found = len(wanted) * cells * (weight != 0)
    for i in range(len(wanted)):
        for cell in range(cells):
            work.rows[i * cells + cell] = wanted[i] * cells + cell
    multiply(numbers(work.slope_rows), work.rows, found, work.to_functions, work.coefficients)
    for i in range(len(wanted)):
        curve, scores = wanted[i], point.scores[wanted[i]]
        for j in range(values):
            for k in range(blocks):
                scores[j, k] = 0.0
        for m in range(len(work.loadings) * (weight != 0)):
            slopes = work.coefficients[curve * cells + work.cell_at[m]]
            for k in range(blocks):
                scores[work.value_at[m], k] += weight * work.loadings[m] * slopes[k]
        if pull_back:
            for k in range(len(point.gradient[0])):
                point.gradient[curve, k] = 0.0
            add_adjoint(linear, curve, scores, point.gradient[curve])

    # What ``open_rows`` adds to the normal prior of the steady levels.
    raw, first = numbers(point.coefficients), work.first_level
    squares = _SQUARED_PEAK
    for curve in range(first, count):
        squares += raw[curve, 0] * raw[curve, 0]
    for curve in range(first, count * pull_back):
        numbers(point.gradient)[curve, 0] -= raw[curve, 0] / squares
    return -0.5 * math.log(squares)
