"""The linear map from standard normal coefficients to curves, at fixed hyperparameters.

A curve has J *values* for each of K basis functions: as many as the design can tell apart. They
are the sum of F smooth population terms, Q for each of S subjects, noise of known size, and E
episodes that each have a height in every population term. Its coefficients lie in one row, in that
order: F × K, S × Q × K, J × K and F × E. K and the row are filled up to whole vectors.
"""

from dataclasses import dataclass

import numpy as np

from stancorr.gp.spectral import Spectrum
from stancorr.jit import inner, light
from stancorr.jit.lanes import WIDTH, total
from stancorr.jit.structs import Constant, Struct
from stancorr.jit.views import Vectors, numbers, padded, vectors, whole, zeros
from stancorr.types import Array

LEVEL, AMPLITUDE, LENGTH = range(3)
SIZE, PLACE, SPAN, SOFTNESS = range(4)


@dataclass(frozen=True)
class Terms(Struct):
    """What the curves are made of. Arrays that end in ``_at`` index the hyperparameters."""

    spectrum: Spectrum
    fixed: Array  # (J, F)
    random: Array  # (S, Q, Q): the last S × Q values belong to the subjects
    live: Array  # (J,): 0 for a value that only pads a subject who lacks a condition
    noise: Vectors  # (curve, K)
    kernel_at: Array  # (curve, F + Q): which of the spectrum's kernels
    scale_at: Array  # (curve, F + Q, 3): logarithms of level, amplitude and length
    episode_at: Array  # (curve, E, 4): log size, logit place, log width and logit softness
    episodic: Array  # (curve,): 1 if it has episodes, or 0
    n_values: int
    n_fixed: int
    n_subjects: int
    n_random: int
    n_episodes: int
    n_tied: int  # So many consecutive curves of the last block may share their own hyperparameters.

    @classmethod
    def of(cls, spectrum: Spectrum, *arrays: Array, tied: int = 1) -> "Terms":
        """From the arrays above. Without a regression the sizes are compiled in, for speed."""
        fixed, random, live, noise, *places = map(np.copy, arrays)
        sizes = *fixed.shape, *random.shape[:2], places[2].shape[1]
        kind = Constant if sizes == (1, 1, 0, 0, 4) else int
        places[3] = places[3] & (sizes[-1] > 0)
        arrays = fixed, random, live, padded(noise), *(at.astype(np.int64) for at in places)
        return cls(spectrum, *map(np.ascontiguousarray, arrays), *map(kind, sizes), tied)  # type: ignore[arg-type, call-arg]

    @property
    def smooth_size(self) -> int:
        """How many of a curve's coefficients come before the heights of its episodes."""
        rows = self.n_fixed + self.n_subjects * self.n_random + self.n_values
        return rows * self.noise.shape[1]

    @property
    def row_size(self) -> int:
        return whole(self.smooth_size + self.n_fixed * self.n_episodes)

    def heights(self, coefficients: Array) -> Array:
        """The episodes' (curve, F, E), from rows of coefficients."""
        found = coefficients[:, self.smooth_size :][:, : self.n_fixed * self.n_episodes]
        return found.reshape(len(found), self.n_fixed, self.n_episodes)


@dataclass(frozen=True)
class Map(Struct):
    """What the hyperparameters make of `Terms`."""

    terms: Terms
    sds: Vectors  # (curve, F + Q, K)
    shapes: Vectors  # (curve, E + 1, K), where the last is spare

    @classmethod
    def empty(cls, terms: Terms) -> "Map":
        curves, functions = terms.noise.shape
        sds = zeros(curves, terms.n_fixed + terms.n_random, functions)
        return cls(terms, sds, zeros(curves, terms.n_episodes + 1, functions))

    def values(self, coefficients: Array, out: Array) -> None:
        """`forward` for all curves."""
        _forward_all(self, coefficients, out)

    def add_gradient(self, scores: Array, out: Array) -> None:
        """`add_adjoint` for all curves."""
        _add_adjoint_all(self, scores, out)


@inner
def forward(linear: Map, curve: int, raw: Vectors, out: Vectors) -> None:
    """One curve's values (J, K), from its row of coefficients."""
    terms, sds, shapes = linear.terms, linear.sds[curve], linear.shapes[curve]
    count, size, blocks = terms.n_fixed, terms.n_random, len(sds[0])
    noise_row, heights = count + terms.n_subjects * size, numbers(raw)
    shared = terms.n_values - terms.n_subjects * size
    start = (noise_row + terms.n_values) * blocks * WIDTH
    for k in range(blocks):
        for j in range(terms.n_values):
            out[j, k] = terms.live[j] * terms.noise[curve, k] * raw[(noise_row + j) * blocks + k]
        for f in range(count):
            term = sds[f, k] * raw[f * blocks + k]
            if terms.episodic[curve]:
                for e in range(terms.n_episodes):
                    term += shapes[e, k] * heights[start + f * terms.n_episodes + e]
            for j in range(terms.n_values):
                out[j, k] += terms.fixed[j, f] * term
        for s in range(terms.n_subjects):
            for q in range(size):
                term = sds[count + q, k] * raw[(count + s * size + q) * blocks + k]
                for a in range(size):
                    out[shared + s * size + a, k] += terms.random[s, a, q] * term


@inner
def add_adjoint(linear: Map, curve: int, pull: Vectors, raw: Vectors) -> None:
    """Add the transpose of `forward` to ``raw``."""
    terms, sds, shapes = linear.terms, linear.sds[curve], linear.shapes[curve]
    count, size, blocks = terms.n_fixed, terms.n_random, len(sds[0])
    work = shapes[terms.n_episodes]
    noise_row, heights = count + terms.n_subjects * size, numbers(raw)
    shared = terms.n_values - terms.n_subjects * size
    start = (noise_row + terms.n_values) * blocks * WIDTH
    for k in range(blocks):
        for j in range(terms.n_values):
            raw[(noise_row + j) * blocks + k] += terms.live[j] * terms.noise[curve, k] * pull[j, k]
        for s in range(terms.n_subjects):
            for q in range(size):
                term = 0.0
                for a in range(size):
                    term += terms.random[s, a, q] * pull[shared + s * size + a, k]
                raw[(count + s * size + q) * blocks + k] += sds[count + q, k] * term
    for f in range(count):
        for k in range(blocks):
            term = 0.0
            for j in range(terms.n_values):
                term += terms.fixed[j, f] * pull[j, k]
            raw[f * blocks + k] += sds[f, k] * term
            work[k] = term
        for e in range(terms.n_episodes * terms.episodic[curve]):
            heights[start + f * terms.n_episodes + e] += dot(shapes[e], work)


@inner
def dot(first: Vectors, second: Vectors) -> float:
    products = 0.0
    for k in range(len(first)):
        products += first[k] * second[k]
    return total(products)


@light
def _forward_all(linear: Map, coefficients: Array, values: Array) -> None:
    raw, out = vectors(coefficients), vectors(values)
    for curve in range(len(raw)):
        forward(linear, curve, raw[curve], out[curve])


@light
def _add_adjoint_all(linear: Map, scores: Array, gradient: Array) -> None:
    for curve in range(len(scores)):
        add_adjoint(linear, curve, vectors(scores)[curve], vectors(gradient)[curve])


def term_curves(linear: Map, coefficients: Array) -> Array:
    """Every term (curve, F + S × Q, K), without the noise."""
    terms, (curves, _, functions) = linear.terms, linear.sds.shape
    count, size, most = terms.n_fixed, terms.n_random, terms.n_episodes
    raw = coefficients[:, : (count + terms.n_subjects * size) * functions]
    sds = linear.sds
    if size:
        sds = sds[:, [*range(count), *[*range(count, count + size)] * terms.n_subjects]]
    found = raw.reshape(curves, -1, functions) * sds
    found[:, :count] += terms.heights(coefficients) @ linear.shapes[:, :most]
    return found
