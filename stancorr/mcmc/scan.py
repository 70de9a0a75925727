"""What a sampler is: a starting point, an ordered list of transitions and a recorder."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from stancorr.types import Array

Info = dict[str, float]


class State(NamedTuple):
    """Everything that a chain carries from one iteration to the next.

    A chain may move to another process between any two iterations. Whatever a transition
    learns therefore lives in ``tuning`` (under keys of its own, updated in place), and whatever
    it caches must be a pure function of the state.
    """

    position: Array
    log_density: float
    tuning: dict[str, Array]


class Clock(NamedTuple):
    """Where a chain stands: ``iteration`` counts from 0, and the first ``tune`` are warm-up."""

    iteration: int
    tune: int

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.tune


class Density(Protocol):
    """A log density, against surface measure on spheres and Lebesgue measure elsewhere.

    Both methods give -inf where the density is rejected or not a number.
    """

    def log_density(self, position: Array) -> float: ...

    def gradient(self, position: Array, out: Array) -> float:
        """Write the ambient gradient to ``out`` and return the log density."""
        ...


Transition = Callable[[State, np.random.Generator, Clock], tuple[State, Info]]


class Scan(NamedTuple):
    """One iteration applies ``transitions`` in order; ``record`` turns the state into a draw."""

    start: Callable[[np.random.Generator], State]
    transitions: Sequence[Transition]
    record: Callable[[State, np.random.Generator], dict[str, Array]]


class Job(Protocol):
    """A picklable recipe for a scan, built once in each process that runs its chains."""

    @property
    def fingerprint(self) -> str:
        """A digest of everything that the draws depend on, apart from seed and chain length."""
        ...

    def build(self) -> Scan: ...
