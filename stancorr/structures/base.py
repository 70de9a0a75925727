"""What a model must know of its covariance structure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stancorr.geometry.structure import Structure
from stancorr.models.noise.influence import Influence
from stancorr.types import Array

# (curves, nu, divisor, sloped, out) -> three sums, as `pairs.kernels.evaluate` describes.
Evaluate = Callable[[Array, float, float, bool, Array], tuple[float, float, float]]
_NUDGE = 1e-6


class Kind(NamedTuple):
    """A block of curves. One that is not ``inferred`` is plugged in, but keeps its place in Stan.

    Its parameters in Stan are ``<name>_raw``, ``<name>_amplitude`` and ``<name>_length``.
    """

    name: str
    size: int
    inferred: bool = True


class Covariance(ABC):
    """It turns curves into matrices. The design, the priors and the sampler are common to all.

    Attributes
    ----------
    kinds
        The blocks of curves, in their one order. The last holds the coordinates of the factor.
        Only these have episodes, and scales of their own.
    structure
        The channels' order, and which pairs may correlate.
    rows
        The spheres on which the rows of the steady factor lie.
    """

    programs: ClassVar[tuple[str, str]]  # for one cell, and for a study
    pair_variables: ClassVar[tuple[str, ...]]  # what the programs generate for each pair
    directed: ClassVar[tuple[str, ...]] = ()  # those of them whose sign follows the pair's order
    tied: ClassVar[int] = 1  # so many consecutive coordinates may share scales and episodes
    kinds: tuple[Kind, ...]
    structure: Structure
    rows: Structure

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each kind lies among all curves."""
        ends = np.cumsum([kind.size for kind in self.kinds]).tolist()
        return {k.name: slice(end - k.size, end) for k, end in zip(self.kinds, ends, strict=True)}

    @cached_property
    def curves(self) -> Array:
        """Which of all curves are inferred. The sampler has only these."""
        return np.flatnonzero([kind.inferred for kind in self.kinds for _ in range(kind.size)])

    @property
    def size(self) -> int:
        return sum(kind.size for kind in self.kinds)

    @property
    def coordinates(self) -> int:
        return self.kinds[-1].size

    def infers(self, name: str) -> bool:
        return any(kind.inferred for kind in self.kinds if kind.name == name)

    def stan_data(self) -> dict[str, Any]:
        """What the programs need beside the trials, the design, the basis and the noise."""
        return {
            "D": len(self.rows.first),
            "P": self.coordinates,
            "first": self.rows.first + 1,
            "inferred": np.array([self.infers("mean"), self.infers("sd")], float),
        }

    @abstractmethod
    def arrange(self, y: Array) -> Array:
        """The user's trials as all below and Stan get them: real, in the structure's order."""

    @abstractmethod
    def influences(self, y: Array, robust: bool) -> Iterator[tuple[int, Influence]]:
        """For trials that share their curves: each curve's number among all, and a view of it."""

    @abstractmethod
    def weight(self, y: Array, times: Array, robust: bool) -> float:
        """The share of the observations that is independent, where there are no replicates."""

    @abstractmethod
    def information(self, curves: Array) -> list[Array]:
        """What one observation says of each kind, on average over points (all curves, point).

        It is a matrix where the kind's curves tie each other, and else that matrix's diagonal.
        """

    @abstractmethod
    def root(self, curves: Array) -> Array:
        """The covariance's Cholesky factor (point, row, column), from (all curves, point)."""

    def curvature(self, curves: Array, means: bool) -> Array:
        """What one observation says at each point, (point, curve, curve).

        It is of the ``means``, or else of all other inferred curves, which the means do not tie.
        """
        root = self.root(curves)
        inverse = np.linalg.inv(root)
        if means:
            return inverse.mT @ inverse
        moved = self.curves[self.curves >= self.spans["sd"].start]
        nudged = curves[:, None] + _NUDGE * np.eye(self.size)[:, moved, None]
        roots = self.root(nudged.reshape(self.size, -1)).reshape(len(moved), *root.shape)
        change = inverse @ (roots - root) / _NUDGE
        change = (change + change.conj().mT).swapaxes(0, 1).reshape(len(root), len(moved), -1)
        return (change @ change.conj().mT).real / (1 if np.iscomplexobj(root) else 2)

    @abstractmethod
    def likelihood(self, cells: list[Array], student_t: bool) -> Evaluate:
        """The compiled likelihood of each cell's trials."""

    @abstractmethod
    def generator(self) -> Callable[[Array], dict[str, Array]]:
        """A function from inferred curves (curve, row, time) to what the programs generate.

        Time is filled up to whole vectors. Each result is (pair or channel, row, time).
        """
