"""A posterior over curves that are linear in standard normal coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, zeros
from stancorr.types import Array

from .births import Scout
from .hyperpriors import Hyperpriors, log_hyperprior
from .linear import Map, Terms


@dataclass(frozen=True)
class Point(Struct):
    """Moves change these arrays in place. ``values`` follow from the first two."""

    hyper: Array
    coefficients: Vectors  # (curve, size)
    extras: Array  # any other parameters
    values: Vectors  # (curve, J, K)
    # Where a `Likelihood` leaves its results.
    gradient: Vectors
    extra_gradient: Array
    scores: Vectors
    # The first three again, in one row.
    position: Array

    @classmethod
    def empty(cls, terms: Terms, n_hyper: int, n_extras: int) -> "Point":
        curves, functions = terms.noise.shape
        rows, size = (curves, terms.row_size), curves * terms.row_size
        position = zeros(size + n_hyper + n_extras)
        coefficients, hyper, extras = np.split(position, [size, size + n_hyper])
        values, scores = zeros(2, curves, terms.n_values, functions)
        results = zeros(*rows), np.zeros(n_extras), scores
        return cls(hyper, coefficients.reshape(rows), extras, values, *results, position)


class Information(NamedTuple):
    """The likelihood's curvature in the values, as if it were the same at all times.

    It is ``gain``² along each column of ``rotation``, which mixes only curves that have the same
    prior. ``stretch`` is how many times wider than that the posterior can be.
    """

    gain: Array
    rotation: Array
    stretch: float


class Likelihood(Protocol):
    """The log density less the normal priors of the coefficients and hyperparameters.

    Whatever a program adds to those priors, or takes from them, is thus part of it.
    """

    def value(self, point: Point) -> float:
        """-inf where the density is rejected."""
        ...

    def gradient(self, point: Point, linear: Map) -> float:
        """The value. Its gradients in the coefficients and in the extras are left in the point."""
        ...

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        """Leave in the point the gradient in the values of ``curves``, were these ``reference``.

        It must not depend on what those curves are, nor on their hyperparameters.
        """
        ...


class Block(NamedTuple):
    """Curves of one kind, and the hyperparameters that they share."""

    name: str
    curves: Array
    shared: Array


@dataclass(frozen=True)
class Target:
    terms: Terms
    priors: Hyperpriors
    blocks: tuple[Block, ...]
    n_extras: int
    likelihood: Likelihood
    information: Callable[[Array, Array], Information]  # at some values and extras
    # For `Steering`, the cheapest first. Each gives a likelihood with its data's part to a power.
    stand_ins: tuple[Callable[[float], Likelihood], ...] = ()

    @cached_property
    def curves(self) -> Array:
        return np.arange(len(self.terms.noise))

    @cached_property
    def owners(self) -> Array:
        """The curves that have hyperparameters of their own. They are those of the last block."""
        return self.blocks[-1].curves

    @cached_property
    def tilted(self) -> Array:
        """The hyperparameters of the other blocks, whose curvature is the least even."""
        return np.array([at for block in self.blocks[:-1] for at in block.shared], dtype=np.int64)

    @cached_property
    def scout(self) -> Scout:
        return Scout(self.terms, self.priors, self.owners)

    def new_point(self) -> Point:
        return Point.empty(self.terms, len(self.priors.location), self.n_extras)


def log_prior(priors: Hyperpriors, point: Point) -> float:
    squares = float(np.vdot(point.coefficients, point.coefficients))
    return log_hyperprior(priors, point.hyper) - 0.5 * squares


def used_coefficients(terms: Terms) -> Array:
    """Which coefficients exist. The rest only fill up their rows, and stay at 0."""
    at, functions = np.arange(terms.row_size), terms.noise.shape[1]
    heights = terms.n_fixed * terms.n_episodes * terms.episodic[:, None]
    smooth = (at < terms.smooth_size) & (at % functions < terms.spectrum.count)
    return smooth | (at >= terms.smooth_size) & (at < terms.smooth_size + heights)
