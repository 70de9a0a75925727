"""The density of any program, an edited one included, as the sampler needs it."""

import math

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.mcmc.coefficients.linear import Map
from stancorr.mcmc.coefficients.target import Information, Point, log_prior
from stancorr.types import Array

from .information import information
from .layout import Layout
from .problem import Problem


class StanLikelihood:
    """A `Likelihood`: the program's density, less the normal priors that the sampler knows."""

    def __init__(self, problem: Problem, layout: Layout, bound: BoundProgram) -> None:
        self._problem, self._layout, self._bound = problem, layout, bound
        self._gradient = np.zeros(bound.size)
        (_, values, functions), episodes = layout.noise_at.shape, layout.terms.episode_at.shape[1]
        end = layout.used.shape[1] - episodes * layout.terms.fixed.shape[1]
        self._noise = slice(end - values * functions, end)

    def forget(self) -> None:
        pass

    def information(self, values: Array, extras: Array) -> Information:
        return information(self._problem, values, 0.0)

    def value(self, point: Point) -> float:
        return self._bound.log_density(self._layout.position(*point[:3])) + self._offset(point)

    def gradient(self, point: Point, linear: Map) -> tuple[float, Array, Array]:
        layout = self._layout
        value = self._bound.gradient(layout.position(*point[:3]), self._gradient)
        gradient = layout.pull_back(point, self._gradient) + point.coefficients
        return value + self._offset(point), gradient, self._gradient[layout.extras]

    def scores(self, point: Point, curves: Array, reference: Array) -> Array:
        """Each value has a noise coefficient of its own, through which it is set and read."""
        layout, terms, priors = self._layout, self._layout.terms, self._layout.priors
        hyper, coefficients = point.hyper.copy(), point.coefficients.copy()
        # Leaps that move shared hyperparameters pass all the curves that share them.
        mine = np.zeros(len(hyper), bool)
        mine[terms.scale_at[curves]] = True
        mine[terms.episode_at[curves[terms.episodes[curves] > 0]]] = True
        mine[np.delete(terms.scale_at, curves, axis=0)] = False
        hyper[mine] = priors.location[mine]
        sds = terms.noise[curves, None, :]
        coefficients[curves] = 0
        coefficients[curves, self._noise] = (reference / sds).reshape(len(curves), -1)
        position = layout.position(hyper, coefficients, point.extras)
        if self._bound.gradient(position, self._gradient) == -math.inf:
            return np.zeros_like(reference)
        at = layout.noise_at[curves]
        return (self._gradient[at] + position[at]) / sds

    def _offset(self, point: Point) -> float:
        offset = self._layout.log_area(point) - log_prior(self._layout.priors, point)
        return offset if math.isfinite(offset) else -math.inf
