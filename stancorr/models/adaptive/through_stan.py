"""The density of any program, an edited one included, as the sampler needs it."""

import math

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.jit.views import padded
from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.target import Point, log_prior
from stancorr.types import Array

from .layout import Layout
from .problem import LEAST_NOISE


class StanLikelihood:
    """A `Likelihood`: the program's density, less the normal priors that the sampler knows."""

    def __init__(self, layout: Layout, bound: BoundProgram) -> None:
        self._layout, self._bound = layout, bound
        self._gradient, self._typical = np.zeros(bound.size), layout.priors.at(0.0)
        terms, end = layout.terms, layout.terms.smooth_size
        self._noise = slice(end - terms.n_values * terms.noise.shape[1], end)

    def value(self, point: Point) -> float:
        return self._bound.log_density(self._layout.position_of(point)) + self._offset(point)

    def gradient(self, point: Point, linear: Map) -> float:
        layout = self._layout
        value = self._bound.gradient(layout.position_of(point), self._gradient)
        point.gradient[:] = layout.pull_back(point, self._gradient) + point.coefficients
        point.extra_gradient[:] = self._gradient[layout.extras]
        return value + self._offset(point)

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        """Each value has a noise coefficient of its own, through which it is set and read."""
        layout, terms = self._layout, self._layout.terms
        hyper, coefficients = point.hyper.copy(), point.coefficients.copy()
        # Leaps that move shared hyperparameters pass all the curves that share them.
        mine = np.zeros(len(hyper), bool)
        mine[terms.scale_at[curves]] = True
        mine[terms.episode_at[curves[terms.episodic[curves] > 0]]] = True
        mine[np.delete(terms.scale_at, curves, axis=0)] = False
        hyper[mine] = self._typical[mine]
        sds = np.maximum(terms.noise[curves, None, :], LEAST_NOISE)
        coefficients[curves] = 0
        coefficients[curves, self._noise] = (reference[curves] / sds).reshape(len(curves), -1)
        position = layout.position(hyper, coefficients, point.extras)
        finite = self._bound.gradient(position, self._gradient) > -math.inf
        at = layout.noise_at[curves]
        point.scores[curves] = padded(self._gradient[at] + position[at]) / sds if finite else 0

    def _offset(self, point: Point) -> float:
        offset = self._layout.log_area(point) - log_prior(self._layout.priors, point)
        return offset if math.isfinite(offset) else -math.inf
