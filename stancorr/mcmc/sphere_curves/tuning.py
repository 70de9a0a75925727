"""The settings that warm-up learns for a chain on curves."""

import math
from dataclasses import dataclass
from typing import Self

from stancorr.mcmc.adaptation import step_size
from stancorr.mcmc.scan import State
from stancorr.types import Array

from .hyper_moves import Proposal

LONGEST_STEP = 1.2
# A quarter period, π/2, gives an independent draw of the guide's Gaussian. A little more makes up
# for slow directions; much more would flatter the mean's ESS at the cost of the bands'.
_DURATION = 2.05


@dataclass
class Tuning:
    """Plain arrays, so that they travel with a chain's state."""

    # The guide
    reference: Array  # the position that it is built around
    spread: Array  # the sd of the sampled hyperparameters, over which it has to hold
    # Trajectories
    step_size: Array  # dual-averaging state
    stretch: Array  # (1,): lengthens them where some point of a curve moves slowly
    log_reach: Array  # (1,): shortens them where they run out of the support
    # Hyperparameter moves. Kind 0 moves every block, and kind b + 1 moves block b alone.
    location: Array
    factor: Array  # the Cholesky factor of the proposal's scale, and its inverse
    strides: Array  # dual-averaging state of each kind; last, of the share of rows in `move_rows`
    moves: Array  # how many of each kind in an iteration
    # The present window of warm-up
    moments: Array  # of the position
    window: Array  # the draws of the sampled hyperparameters

    @classmethod
    def of(cls, state: State) -> Self:
        """The state's own tuning by name, not a copy: assigning to a field changes the state."""
        view = object.__new__(cls)
        view.__dict__ = state.tuning
        return view

    @property
    def duration(self) -> float:
        return _DURATION * self.stretch[0] * math.exp(self.log_reach[0])

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.location, *self.factor)

    def step(self, warming_up: bool) -> float:
        return min(step_size(self.step_size, warming_up), LONGEST_STEP)

    def stride(self, kind: int, warming_up: bool) -> float:
        return min(step_size(self.strides[kind], warming_up), 1.0)
