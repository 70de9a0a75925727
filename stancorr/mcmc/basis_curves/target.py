"""A posterior over curves that are linear in standard normal coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, zeros
from stancorr.mcmc.scan import Clock, Info
from stancorr.types import Array

from .births import Scout
from .dense import Group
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
    """Curves of one kind, and the hyperparameters that they share.

    Those of the last block may have hyperparameters of their ``own`` as well.
    """

    name: str
    curves: Array
    shared: Array
    own: bool = False
    effort: float = 1.0  # a factor on the length of its chains on hyperparameters


class Beside(Protocol):
    """A Gibbs block beside the curves. It moves some of the extras, and adapts by itself.

    It finds the likelihood's value in the walker, and leaves it up to date there.
    """

    def start(self, walker: Any, rng: np.random.Generator) -> dict[str, Array]:
        """What it will learn, under keys of its own. It may also place its extras."""
        ...

    def move(
        self, walker: Any, tuning: dict[str, Array], rng: np.random.Generator, clock: Clock
    ) -> Info: ...


@dataclass(frozen=True)
class Target:
    terms: Terms
    priors: Hyperpriors
    blocks: tuple[Block, ...]
    likelihood: Likelihood
    information: Callable[[Array, Array], Information]  # at some values and extras
    # For `Steering`, the cheapest first. Each gives a likelihood with its data's part to a power.
    stand_ins: tuple[Callable[[float], Likelihood], ...] = ()
    extras: Array = field(default_factory=lambda: np.zeros(0))  # where they start
    free: Array = field(default_factory=lambda: np.zeros(0, int))  # those that `Free` moves
    beside: tuple[Beside, ...] = ()  # what moves the others
    groups: tuple[Group, ...] = ()  # of curves that may get a dense metric

    @cached_property
    def curves(self) -> Array:
        return np.arange(len(self.terms.noise))

    @cached_property
    def owners(self) -> Array:
        """The curves that have hyperparameters of their own."""
        return self.blocks[-1].curves if self.blocks[-1].own else self.curves[:0]

    @cached_property
    def scout(self) -> Scout | None:
        return Scout(self.terms, self.priors, self.owners) if self.terms.episodic.any() else None

    def new_births(self) -> Array:
        """A `Scout`'s table, which is empty if there are no episodes."""
        count = len(self.curves)
        return self.scout.new_table(count) if self.scout else np.zeros((count, 0))

    def new_point(self) -> Point:
        point = Point.empty(self.terms, len(self.priors.location), len(self.extras))
        point.extras[:] = self.extras
        return point


def log_prior(priors: Hyperpriors, point: Point) -> float:
    squares = float(np.vdot(point.coefficients, point.coefficients))
    return log_hyperprior(priors, point.hyper) - 0.5 * squares


def used_coefficients(terms: Terms) -> Array:
    """Which coefficients exist. The rest only fill up their rows, and stay at 0."""
    at, functions = np.arange(terms.row_size), terms.noise.shape[1]
    heights = terms.n_fixed * terms.n_episodes * terms.episodic[:, None]
    smooth = (at < terms.smooth_size) & (at % functions < terms.spectrum.count)
    return smooth | (at >= terms.smooth_size) & (at < terms.smooth_size + heights)
