"""The normal approximation of the coefficients' posterior, at fixed hyperparameters."""

from typing import NamedTuple

import numpy as np

from stancorr.jit import inner, kernel
from stancorr.types import Array

from . import linear, marginal
from .linear import Map, Terms
from .marginal import Roots


class Rotation(NamedTuple):
    """An orthogonal matrix of blocks: curve c is mixed with ``first[c]`` up to ``stop[c]``."""

    matrix: Array
    first: Array
    stop: Array

    @classmethod
    def of(cls, matrix: Array) -> "Rotation":
        mixed = (matrix != 0) | (matrix.T != 0)
        return cls(matrix, mixed.argmax(axis=1), len(matrix) - mixed[:, ::-1].argmax(axis=1))


class Guide:
    """A regression on data that are `whiten` of the values, plus unit noise.

    ``gain`` and ``rotation`` are those of `Information`. A method's ``curves`` say which curves
    the rows of its other arguments belong to. Curves that the rotation mixes come together.
    """

    def __init__(self, terms: Terms, gain: Array, rotation: Array, hyper: Array) -> None:
        self.terms, self.linear, self.rotation = terms, Map.empty(terms), Rotation.of(rotation)
        self.roots = Roots.empty(self.linear, gain)
        self.update(np.arange(len(gain)), hyper)

    def update(self, curves: Array, hyper: Array) -> None:
        """Follow a change in the hyperparameters that only these curves depend on."""
        self.hyper = hyper.copy()
        _factorise(self.terms, self.linear, self.roots, curves, hyper)

    def values(self, curves: Array, coefficients: Array) -> Array:
        return linear.forward(self.linear, curves, coefficients)

    def whiten(self, curves: Array, values: Array) -> Array:
        return _whiten(self.rotation, self.roots.gain, curves, values)

    def observe(self, curves: Array, coefficients: Array) -> Array:
        return self.whiten(curves, self.values(curves, coefficients))

    def condition(self, curves: Array, data: Array, coefficients: Array) -> Array:
        """Change ``coefficients`` in place by Matheron's rule, and return them.

        A prior draw, with unit noise added to the data, becomes a posterior draw. A gradient, with
        data of zero, is multiplied by the posterior covariance.
        """
        _condition(self.linear, self.roots, self.rotation, curves, data, coefficients)
        return coefficients

    def data_noise(self, curves: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal((len(curves), *self.roots.columns.shape[2:]))


@kernel
def _factorise(terms: Terms, mapping: Map, roots: Roots, curves: Array, hyper: Array) -> None:
    size, functions = roots.columns.shape[1], roots.columns.shape[3]
    work = np.zeros((3, size, size, functions))
    for curve in curves:
        sds, shapes = mapping.sds[curve], mapping.shapes[curve, : terms.episodes[curve]]
        linear.prior_sds(terms.basis.frequency, hyper, terms.scale_at[curve], sds)
        for e in range(len(shapes)):
            linear.episode_shape(terms.basis, hyper, terms.episode_at[curve, e], shapes[e])
        # The factors do not depend on the data, so the design's first column stands in for them.
        marginal.without_subjects(mapping, roots, curve, roots.columns[curve, 0], work[0])
        marginal.without_smooth(sds, roots.smooth[curve], work[0], work[1], work[2])
        marginal.without_episodes(shapes, roots.episodes[curve], work[2])


@inner
def _add_rotated(
    rotation: Rotation, curve: int, i: int, weight: float, values: Array, into: Array
) -> None:
    for other in range(rotation.first[curve], rotation.stop[curve]):
        for j in range(len(into)):
            linear.add(
                weight * rotation.matrix[other, curve], values[i + other - curve, j], into[j]
            )


@kernel
def _whiten(rotation: Rotation, gain: Array, curves: Array, values: Array) -> Array:
    out = np.zeros(values.shape)
    for i, curve in enumerate(curves):
        _add_rotated(rotation, curve, i, gain[curve], values, out[i])
    return out


@kernel
def _condition(
    mapping: Map, roots: Roots, rotation: Rotation, curves: Array, data: Array, coefficients: Array
) -> None:
    values, residual = np.zeros(data.shape), np.zeros(data.shape)
    work = np.zeros((mapping.fixed.shape[1], data.shape[2]))
    heights = np.zeros((roots.episodes.shape[1], 1))
    for i, curve in enumerate(curves):
        linear.add_forward(mapping, curve, coefficients[i], values[i])
    for i, curve in enumerate(curves):
        for j in range(data.shape[1]):
            marginal.copy(data[i, j], residual[i, j])
        _add_rotated(rotation, curve, i, -roots.gain[curve], values, residual[i])
        marginal.weigh(mapping, roots, curve, residual[i], work, heights)
    for i, curve in enumerate(curves):
        pull = values[i]
        for j in range(len(pull)):
            marginal.fill(0.0, pull[j])
            for other in range(rotation.first[curve], rotation.stop[curve]):
                weight = rotation.matrix[curve, other] * roots.gain[other]
                linear.add(weight, residual[i + other - curve, j], pull[j])
        linear.add_adjoint(mapping, curve, pull, coefficients[i])
