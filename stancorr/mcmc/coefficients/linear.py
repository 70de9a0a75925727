"""The linear map from standard normal coefficients to curves, at fixed hyperparameters.

A curve has J *values* for each of K basis functions: as many as the design can tell apart. They
are the sum of F smooth population terms, Q for each of S subjects, noise of known size, and E
episodes that each have a height in every population term. Its coefficients lie in one row, in that
order: F × K, S × Q × K, J × K and F × E.
"""

import math
from typing import NamedTuple

import numpy as np

from stancorr.gp.spectral import Basis, episode, matern_sds
from stancorr.jit import inner, kernel
from stancorr.types import Array

LEVEL, AMPLITUDE, LENGTH = range(3)
SIZE, PLACE, WIDTH, SOFTNESS = range(4)


class Terms(NamedTuple):
    """What the curves are made of. Arrays that end in ``_at`` index the hyperparameters."""

    basis: Basis
    fixed: Array  # (J, F)
    random: Array  # (S, Q, Q): the last S × Q values belong to the subjects
    live: Array  # (J,): 0 for a value that only pads a subject who lacks a condition
    noise: Array  # (curve, K)
    scale_at: Array  # (curve, F + Q, 3): logarithms of level, amplitude and length
    episode_at: Array  # (curve, E, 4): log size, logit place, log width and logit softness
    episodes: Array  # (curve,): E, or 0 for a curve that has none


class Map(NamedTuple):
    """The part of `Terms` that the map needs, and what the hyperparameters make of the rest."""

    fixed: Array
    random: Array
    live: Array
    noise: Array
    episodes: Array
    sds: Array  # (curve, F + Q, K)
    shapes: Array  # (curve, E, K)

    @classmethod
    def empty(cls, terms: Terms) -> "Map":
        sds, shapes = (
            np.zeros((*at.shape[:2], terms.noise.shape[1]))
            for at in (terms.scale_at, terms.episode_at)
        )
        return cls(terms.fixed, terms.random, terms.live, terms.noise, terms.episodes, sds, shapes)


@inner
def prior_sds(frequency: Array, hyper: Array, at: Array, out: Array) -> None:
    for term in range(len(at)):
        level, amplitude = math.exp(hyper[at[term, LEVEL]]), math.exp(hyper[at[term, AMPLITUDE]])
        matern_sds(frequency, level, amplitude, math.exp(hyper[at[term, LENGTH]]), out[term])


@inner
def episode_shape(basis: Basis, hyper: Array, at: Array, out: Array) -> None:
    centre = 1 / (1 + math.exp(-hyper[at[PLACE]]))
    softness = 1 / (1 + math.exp(-hyper[at[SOFTNESS]]))
    episode(basis, math.exp(hyper[at[SIZE]]), centre, math.exp(hyper[at[WIDTH]]), softness, out)


@inner
def add_product(weight: float, first: Array, second: Array, into: Array) -> None:
    """Here and below, an argument may be longer than the first."""
    for k in range(first.size):
        into[k] += weight * first[k] * second[k]


@inner
def add(weight: float, source: Array, into: Array) -> None:
    for k in range(source.size):
        into[k] += weight * source[k]


@inner
def add_forward(linear: Map, curve: int, coefficients: Array, into: Array) -> None:
    """Add one curve's values (J, K)."""
    fixed, random = linear.fixed, linear.random
    sds, shapes = linear.sds[curve], linear.shapes[curve]
    (values, count), (subjects, size, _), functions = fixed.shape, random.shape, sds.shape[1]
    shared, most = values - subjects * size, len(shapes)
    for j in range(values):
        raw = coefficients[(count + subjects * size + j) * functions :]
        add_product(linear.live[j], linear.noise[curve], raw, into[j])
        for f in range(count):
            add_product(fixed[j, f], sds[f], coefficients[f * functions :], into[j])
        for e in range(linear.episodes[curve]):
            height = 0.0
            for f in range(count):
                height += fixed[j, f] * coefficients[coefficients.size - (count - f) * most + e]
            add(height, shapes[e], into[j])
        for q in range(size if j >= shared else 0):
            s, a = divmod(j - shared, size)
            raw = coefficients[(count + s * size + q) * functions :]
            add_product(random[s, a, q], sds[count + q], raw, into[j])


@inner
def add_adjoint(linear: Map, curve: int, pull: Array, into: Array) -> None:
    """The transpose of `add_forward`."""
    fixed, random = linear.fixed, linear.random
    sds, shapes = linear.sds[curve], linear.shapes[curve]
    (values, count), (subjects, size, _), functions = fixed.shape, random.shape, sds.shape[1]
    shared, most = values - subjects * size, len(shapes)
    for j in range(values):
        raw = into[(count + subjects * size + j) * functions :]
        add_product(linear.live[j], linear.noise[curve], pull[j], raw)
        for f in range(count):
            add_product(fixed[j, f], sds[f], pull[j], into[f * functions :])
        for e in range(linear.episodes[curve]):
            total = 0.0
            for k in range(functions):
                total += shapes[e, k] * pull[j, k]
            for f in range(count):
                into[into.size - (count - f) * most + e] += fixed[j, f] * total
        for q in range(size if j >= shared else 0):
            s, a = divmod(j - shared, size)
            raw = into[(count + s * size + q) * functions :]
            add_product(random[s, a, q], sds[count + q], pull[j], raw)


@kernel
def forward(linear: Map, curves: Array, coefficients: Array) -> Array:
    """The values (curve, J, K) of some curves, from their rows of coefficients."""
    out = np.zeros((curves.size, linear.live.size, linear.noise.shape[1]))
    for i in range(curves.size):
        add_forward(linear, curves[i], coefficients[i], out[i])
    return out


@kernel
def adjoint(linear: Map, pull: Array, into: Array) -> None:
    """Add the transpose of `forward`, for all curves."""
    for curve in range(len(pull)):
        add_adjoint(linear, curve, pull[curve], into[curve])


def term_curves(linear: Map, coefficients: Array) -> Array:
    """Every term (curve, F + S × Q, K), without the noise."""
    count, (subjects, size, _) = linear.fixed.shape[1], linear.random.shape
    curves, most, functions = linear.shapes.shape
    raw = coefficients[:, : (count + subjects * size) * functions].reshape(curves, -1, functions)
    terms = raw * linear.sds[:, [*range(count), *[*range(count, count + size)] * subjects]]
    heights = coefficients[:, coefficients.shape[1] - count * most :].reshape(curves, count, most)
    terms[:, :count] += heights @ linear.shapes
    return terms
