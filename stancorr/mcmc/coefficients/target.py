"""A posterior over curves that are linear in standard normal coefficients."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from stancorr.types import Array

from .guide import Guide
from .hyper_chains import Hyperpriors, log_hyperprior
from .linear import Map, Terms


class Point(NamedTuple):
    """``values`` follow from the hyperparameters and the coefficients."""

    hyper: Array
    coefficients: Array  # (curve, size)
    extras: Array  # any other parameters
    values: Array  # (curve, J, K)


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

    def gradient(self, point: Point, linear: Map) -> tuple[float, Array, Array]:
        """The value, and its gradients in the coefficients and in the extras."""
        ...

    def scores(self, point: Point, curves: Array, reference: Array) -> Array:
        """The gradient in the values of ``curves``, once these are set to ``reference``.

        It must not depend on what those curves were, nor on their hyperparameters.
        """
        ...

    def information(self, values: Array, extras: Array) -> Information: ...

    def forget(self) -> None:
        """Empty any cache, so that rounding does not depend on where a run was cut."""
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
    _guides: list[Guide] = field(default_factory=list, init=False, repr=False)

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
    def used(self) -> Array:
        """Which coefficients exist: a curve without episodes only has room for their heights."""
        return used_coefficients(self.terms)

    def pack(self, point: Point) -> Array:
        return np.concatenate([point.hyper, point.coefficients.ravel(), point.extras])

    def unpack(self, position: Array, gain: Array, rotation: Array) -> tuple[Point, Guide]:
        """The guide is the target's own, and follows whichever position was unpacked last."""
        start = len(self.priors.location)
        end = start + self.used.size
        hyper, coefficients = position[:start], position[start:end].reshape(self.used.shape)
        guide = self._guides[0] if self._guides else None
        if guide is None or guide.roots.gain is not gain or guide.rotation.matrix is not rotation:
            guide = Guide(self.terms, gain, rotation, hyper)
            self._guides[:] = [guide]
        elif not np.array_equal(guide.hyper, hyper):
            guide.update(self.curves, hyper)
        values = guide.values(self.curves, coefficients)
        return Point(hyper, coefficients, position[end:], values), guide

    def log_prior(self, point: Point) -> float:
        return log_prior(self.priors, point)


def log_prior(priors: Hyperpriors, point: Point) -> float:
    squares = float(np.vdot(point.coefficients, point.coefficients))
    return log_hyperprior(priors, point.hyper) - 0.5 * squares


def used_coefficients(terms: Terms) -> Array:
    (values, count), (subjects, size, _) = terms.fixed.shape, terms.random.shape
    smooth = (count + subjects * size + values) * terms.noise.shape[1]
    return (
        np.arange(smooth + count * terms.episode_at.shape[1])
        < smooth + count * terms.episodes[:, None]
    )
