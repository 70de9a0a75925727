"""What an edited program adds to the mean, for the compiled code that steers its sampler.

A regressor or mains hum would otherwise look like noise to that code. An error here costs speed,
and never exactness.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.target import Likelihood, Point
from stancorr.types import Array

from .layout import Layout
from .problem import Problem

_NUDGE = 0.1


class OwnMean(NamedTuple):
    """It is taken as linear in the extras."""

    fast: Array  # (cell, time, channel): what the basis cannot hold, fitted to the trials' average
    slow: Array  # (1 + extra, curve, J, K): the rest as values, first with all extras at 0
    extras: Array  # as fitted


def read_own_mean(
    problem: Problem, layout: Layout, bind: Callable[[Mapping[str, Any]], BoundProgram]
) -> OwnMean | None:
    """With flat curves and data that are all zero, the mean's slopes give the program's own mean.

    Stan has slopes only along the basis, so it is given other bases that pick out single times.
    """
    (times, count), span = problem.basis.functions.shape, problem.covariance.spans.get("mean")
    if span is None:
        return None
    zeros = {cell: np.zeros(y.shape) for cell, y in problem.trials().items()}
    blank = replace(problem, weight=1.0, evoked=0 * problem.evoked, noise=problem.noise * 0 + 1)
    data = blank.stan_data(zeros) | {"inferred": np.ones(2)}
    hyper, mixing = layout.priors.at(0.0), problem.cells.mixing

    def means(basis: Array, extras: Array) -> Array:
        """(row of extras, cell, channel, function)"""
        bound, found = bind(data | {"basis": basis}), np.zeros((len(extras), layout.size))
        for row, gradient in zip(extras, found, strict=True):
            bound.gradient(layout.position(hyper, None, row), gradient)
        scores = found[:, bound.layout["noise_raw"]].reshape(
            len(extras), -1, len(blank.noise), count
        )
        return -np.einsum("cj,xjdk->xcdk", mixing, scores[:, :, span])

    rng, size = np.random.default_rng(0), len(layout.extras)
    if not np.abs(means(rng.standard_normal((times, count)), rng.random((1, size)))).max() > 1e-8:
        return None
    extras = _NUDGE * np.eye(size + 1, size, -1)
    parts = [means(np.eye(times, count, -start), extras) for start in range(0, times, count)]
    own = np.concatenate(parts, axis=-1)[..., :times]
    own[1:] = (own[1:] - own[0]) / _NUDGE

    functions = problem.basis.functions * problem.covariance.infers("mean")
    slow = np.zeros((size + 1, *layout.new_point().values.shape))
    if functions.any():
        weighted = mixing.T * problem.cells.count
        slow[:, span, :, :count] = np.einsum("jc,xcdk->xdjk", weighted, own @ functions / times)
    fast = own - own @ functions @ functions.T / times
    seen = [np.isfinite(y).sum(axis=0).T for y in problem.trials().values()]
    average = np.array([np.nansum(y, axis=0).T for y in problem.whole_trials().values()])
    weights, average = np.sqrt(seen), average / np.maximum(seen, 1)
    average -= average @ functions @ functions.T / times
    columns = (weights * fast[1:]).reshape(size, weights.size)
    ridge = columns @ columns.T + np.eye(size)
    fitted = np.linalg.solve(ridge, columns @ (weights * (average - fast[0])).ravel())
    return OwnMean(np.tensordot(np.append(1, fitted), fast, 1).swapaxes(1, 2), slow, fitted)


class Shifted:
    """A `Likelihood` of the values plus the slow part of an `OwnMean`."""

    def __init__(self, stand_in: Callable[[float], Likelihood], slow: Array, power: float) -> None:
        self._likelihood, self._slow = stand_in(power), slow.reshape(len(slow), -1)

    def value(self, point: Point) -> float:
        return self._shifted(point, lambda _: self._likelihood.value(point))

    def gradient(self, point: Point, linear: Map) -> float:
        return self._shifted(point, lambda _: self._likelihood.gradient(point, linear))

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        around = reference.copy()
        self._shifted(point, lambda by: self._likelihood.scores(point, linear, curves, around + by))

    def _shifted(self, point: Point, evaluate: Callable[[Array], Any]) -> Any:
        values = point.values.copy()
        shift = (self._slow[0] + point.extras @ self._slow[1:]).reshape(values.shape)
        point.values[:] += shift
        found = evaluate(shift)
        point.values[:] = values
        return found
