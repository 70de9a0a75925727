"""The shipped programs' density without Stan, which is several times faster.

It is used only where it agrees with the program in force.
"""

import math

import numpy as np

from stancorr.jit import kernel
from stancorr.mcmc.coefficients.linear import Map, Terms, adjoint
from stancorr.mcmc.coefficients.target import Information, Point
from stancorr.models.observations import arrange
from stancorr.types import Array

from . import kernels
from .information import information
from .layout import STEADY_PEAK, STEADY_SCALE
from .problem import Problem

_NONE = np.zeros(0, dtype=np.int64)


class CompiledLikelihood:
    """A `Likelihood` for some cells' ``trials``. A Student-t has log(nu - 2) as its one extra.

    It keeps the curves of the last call, and works out only those that have changed.
    """

    def __init__(
        self, problem: Problem, terms: Terms, trials: dict[int, Array], student_t: bool
    ) -> None:
        self._problem, self._student_t = problem, student_t
        self._data = _arrange(problem, list(trials.values()), student_t)
        mixing = problem.cells.mixing[list(trials)]
        self._mixing = *(np.ascontiguousarray(at) for at in np.nonzero(mixing)), mixing[mixing != 0]
        self._all, self._functions = np.arange(len(terms.noise)), problem.basis.functions
        self._pairs = slice(len(self._all) - problem.pairs, None)
        self._values = np.empty((len(self._all), mixing.shape[1], terms.noise.shape[1]))
        self._curves = np.empty((len(trials), len(self._all), len(problem.times)))
        self._beyond = np.zeros(len(self._all))
        seen = np.concatenate([np.isfinite(y).sum(axis=2).ravel() for y in trials.values()])
        self._tally = [(int(k), float(n)) for k, n in enumerate(np.bincount(seen)) if k and n]
        self.forget()

    def forget(self) -> None:
        self._values[...] = np.nan

    def information(self, values: Array, extras: Array) -> Information:
        return information(self._problem, values, self._nu(extras)[0])

    def value(self, point: Point) -> float:
        return self._evaluate(point.values, point.extras, _NONE)[0] + self._peak(point)[0]

    def gradient(self, point: Point, linear: Map) -> tuple[float, Array, Array]:
        value, pull, extra_gradient = self._evaluate(point.values, point.extras, self._all)
        gradient, (peak, slope) = np.zeros(point.coefficients.shape), self._peak(point)
        adjoint(linear, pull, gradient)
        gradient[self._pairs, 0] += slope
        return value + peak, gradient, extra_gradient

    def scores(self, point: Point, curves: Array, reference: Array) -> Array:
        values = point.values.copy()
        values[curves] = reference
        return self._evaluate(values, point.extras, curves)[1]

    def _peak(self, point: Point) -> tuple[float, Array]:
        """What ``open_rows`` adds to the normal prior of the steady levels."""
        levels = point.coefficients[self._pairs, 0]
        squares = float(levels @ levels) + (STEADY_PEAK / STEADY_SCALE) ** 2
        return -0.5 * math.log(squares), levels / -squares

    def _nu(self, extras: Array) -> tuple[float, float]:
        if not self._student_t:
            return 0.0, 0.0
        excess = math.exp(min(max(extras[0], -100), 100))
        return 2 + excess, excess + 2 * self._problem.inferred[1]

    def _evaluate(self, values: Array, extras: Array, wanted: Array) -> tuple[float, Array, Array]:
        weight, (nu, divisor) = self._problem.weight, self._nu(extras)
        value, logs, ratios, pull = _evaluate(
            self._data,
            self._functions,
            *self._mixing,
            self._values,
            self._curves,
            self._beyond,
            values,
            weight,
            nu,
            divisor,
            wanted,
        )
        extra_gradient = np.zeros(len(extras))
        if self._student_t:
            from scipy.special import digamma

            slope = 0.5 * (ratios - logs)
            for size, count in self._tally:
                half = (nu + size) / 2
                constant = math.lgamma(half) - math.lgamma(nu / 2) - size / 2 * math.log(divisor)
                value += weight * count * constant
                slope += 0.5 * count * (digamma(half) - digamma(nu / 2) - size / divisor)
            value += math.log(nu) - 0.1 * nu + extras[0]
            extra_gradient[0] = (weight * slope + 1 / nu - 0.1) * (nu - 2) + 1
        return value if math.isfinite(value) else -math.inf, pull, extra_gradient


@kernel
def _evaluate(
    data: kernels.Data,
    functions: Array,
    cell_at: Array,
    value_at: Array,
    loadings: Array,
    known: Array,
    curves: Array,
    beyond: Array,
    values: Array,
    weight: float,
    nu: float,
    divisor: float,
    wanted: Array,
) -> tuple[float, float, float, Array]:
    """Bring ``known`` and ``curves`` up to date with ``values``, and evaluate the likelihood."""
    (_, size, count), (cells, _, times) = values.shape, curves.shape
    pull = np.zeros((wanted.size, size, count))
    if weight == 0:
        return 0.0, 0.0, 0.0, pull
    changed, found = np.empty(len(values), np.int64), 0
    for curve in range(len(values)):
        differences = 0
        for j in range(size):
            for k in range(count):
                differences += known[curve, j, k] != values[curve, j, k]
                known[curve, j, k] = values[curve, j, k]
        changed[found] = curve
        found += differences > 0
    coefficients = np.zeros((found * cells, count))
    for i in range(found):
        for m in range(loadings.size):
            into, source = coefficients[i * cells + cell_at[m]], values[changed[i], value_at[m]]
            for k in range(count):
                into[k] += loadings[m] * source[k]
    if found:
        new = np.dot(coefficients, functions.T)
        kernels.store_curves(new, changed[:found], data.n_means, curves, beyond)
    if beyond.sum() > 0:
        return -math.inf, 0.0, 0.0, pull
    slopes = np.empty((wanted.size, cells, times))
    value, logs, ratios = kernels.evaluate(data, curves, nu, divisor, wanted, slopes)
    if wanted.size:
        projected = np.dot(slopes.reshape(-1, times), functions)
        for i in range(wanted.size):
            for m in range(loadings.size):
                into, source = pull[i, value_at[m]], projected[i * cells + cell_at[m]]
                for k in range(count):
                    into[k] += weight * loadings[m] * source[k]
    return weight * value, logs, ratios, pull


def _arrange(problem: Problem, cells: list[Array], student_t: bool) -> kernels.Data:
    parts = [arrange(y, compress=not student_t) for y in cells]
    return kernels.Data(
        problem.structure.first,
        problem.structure.diagonal,
        n_means=problem.channels * problem.inferred[0],
        n_sds=problem.channels * problem.inferred[1],
        columns=np.concatenate([part.values for part in parts]),
        load=np.concatenate([part.load for part in parts]),
        lead=np.concatenate([part.lead for part in parts]),
        column_start=np.cumsum([0, *(len(part.lead) for part in parts)]),
        partial=np.ascontiguousarray(np.concatenate([part.partial.T for part in parts])),
        partial_at=np.concatenate([part.partial_at for part in parts]),
        partial_start=np.cumsum([0, *(len(part.partial_at) for part in parts)]),
        present=np.array([np.isfinite(y).any(axis=2).sum(axis=0) for y in cells], float),
        seen=np.array([np.isfinite(y).sum(axis=0).T for y in cells], float, order="C"),
    )
