"""The normal approximation of the coefficients' posterior, at fixed hyperparameters."""

import math
from dataclasses import dataclass

import numpy as np

from stancorr.jit import inner, light
from stancorr.jit.lanes import Lanes, sqrt
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, numbers, vectors, zeros
from stancorr.types import Array

from .linear import Map, Terms, add_adjoint, forward
from .marginal import SUBJECTS, Marginal, accept, propose, shape_episode, weigh

# A prior sd over a posterior sd. Rounding errors grow as its fourth power.
_PRECISE = 1000.0


@dataclass(frozen=True)
class Guide(Struct):
    """A regression on data that are the values, `rotate`d and times a gain, plus unit noise.

    Its functions work on the rows that ``curves`` name. Curves that the rotation mixes come
    together: curve c is mixed with ``first[c]`` up to ``stop[c]``.
    """

    linear: Map
    marginal: Marginal
    matrix: Array  # from curves to data
    first: Array
    stop: Array
    grown: Array  # the exponentials of the hyperparameters
    fitted: Vectors
    residual: Vectors  # of the data from the coefficients that `condition` last found
    step: Vectors
    passes: int  # of `condition`, where a second mends the rounding errors of the first

    @classmethod
    def of(cls, terms: Terms, gain: Array, rotation: Array, hyper: Array) -> "Guide":
        """``gain`` and ``rotation`` are those of `Information`."""
        marginal, mixed = Marginal.empty(terms, gain), (rotation != 0) | (rotation.T != 0)
        guide = cls(
            marginal.linear,
            marginal,
            np.ascontiguousarray((rotation * gain).T),
            first=mixed.argmax(axis=1),
            stop=len(rotation) - mixed[:, ::-1].argmax(axis=1),
            grown=np.zeros(len(hyper)),
            fitted=zeros(*marginal.data.shape),
            residual=zeros(*marginal.data.shape),
            step=zeros(*marginal.data.shape),
            passes=1 + int(gain.max() * np.abs(terms.fixed).max() > _PRECISE),
        )
        update(guide, np.arange(len(gain)), hyper)
        return guide


def set_gain(guide: Guide, curves: Array, gain: Array, rotation: Array) -> None:
    """Give ``curves`` their entries of ``gain``. They then need an `update`."""
    gain, noise = gain[curves], guide.linear.terms.noise[curves]
    guide.marginal.gain[curves], guide.matrix[curves] = gain, (rotation[:, curves] * gain).T
    guide.marginal.base[curves] = 1 / (1 + (gain[:, None] * noise) ** 2)


@light
def update(guide: Guide, curves: Array, hyper: Array) -> None:
    """Follow a change in the curves' data, or in hyperparameters that no others depend on."""
    linear, marginal, chosen, logs = guide.linear, guide.marginal, numbers(curves), numbers(hyper)
    terms, grown = linear.terms, guide.grown
    for i in range(len(chosen)):
        curve, stage = chosen[i], SUBJECTS + 0 * i  # A literal would be compiled apart.
        for term in range(len(terms.scale_at[curve])):
            for part in range(3):
                at = terms.scale_at[curve, term, part]
                grown[at] = math.exp(logs[at])
        for e in range(terms.n_episodes * terms.episodic[curve]):
            for part in range(4):
                at = terms.episode_at[curve, e, part]
                grown[at] = math.exp(logs[at])
            shape_episode(terms, curve, e, grown, linear.shapes[curve, e])
        propose(marginal, curve, grown, stage, stage - 1)
        accept(marginal, curve, stage)
        variances, sds = marginal.variances[curve], linear.sds[curve]
        for term in range(len(sds)):
            for k in range(len(sds[term])):
                sds[term, k] = sqrt(variances[term, k])


@inner
def rotate(guide: Guide, curve: int, values: Vectors, j: int, k: int) -> Lanes:
    """One vector of a curve's data without their noise, from all curves' ``values``."""
    entry = 0.0
    for other in range(guide.first[curve], guide.stop[curve]):
        entry += guide.matrix[curve, other] * values[other, j, k]
    return entry


@light
def condition(guide: Guide, curves: Array, data: Array, source: Array, into: Array) -> None:
    """Turn coefficients into others by Matheron's rule.

    A prior draw, with unit noise added to the data, becomes a posterior draw. A gradient, with
    data of zero, is multiplied by the posterior covariance.
    """
    chosen, seen, raw, out = numbers(curves), vectors(data), vectors(source), vectors(into)
    fitted, residual, step, linear = guide.fitted, guide.residual, guide.step, guide.linear
    values, blocks = linear.terms.n_values, len(fitted[0, 0])
    for i in range(len(chosen)):
        for k in range(len(raw[0])):
            out[chosen[i], k] = raw[chosen[i], k]
    for done in range(guide.passes):
        for i in range(len(chosen)):
            forward(linear, chosen[i], out[chosen[i]], fitted[chosen[i]])
        for i in range(len(chosen)):
            curve = chosen[i]
            for j in range(values):
                for k in range(blocks):
                    missed = seen[curve, j, k] - rotate(guide, curve, fitted, j, k)
                    step[curve, j, k] = missed - residual[curve, j, k] if done else missed
            weigh(guide.marginal, curve, step[curve])
        for i in range(len(chosen)):
            curve = chosen[i]
            for j in range(values):
                for k in range(blocks):
                    entry, before = 0.0, residual[curve, j, k] if done else 0 * step[curve, j, k]
                    for other in range(guide.first[curve], guide.stop[curve]):
                        entry += guide.matrix[other, curve] * step[other, j, k]
                    fitted[curve, j, k], residual[curve, j, k] = entry, before + step[curve, j, k]
            add_adjoint(linear, curve, fitted[curve], out[curve])
