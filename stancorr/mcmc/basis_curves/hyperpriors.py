"""The normal priors of the hyperparameters, on their unconstrained scale."""

import math
from dataclasses import dataclass

import numpy as np

from stancorr.jit import light
from stancorr.jit.structs import Struct
from stancorr.jit.views import numbers
from stancorr.types import Array

_GENERATIONS = 3  # at most: a hyperparameter, its parents and theirs


@dataclass(frozen=True)
class Hyperpriors(Struct):
    """Each hyperparameter is normal, and may have two others as *parents*.

    Its mean is ``location + slope × hyper[location_at]``, and its sd ``spread ×
    exp(hyper[spread_at])``. An index of -1 stands for no parent. Constants have a ``spread`` of 0.
    A length has the place of its amplitude in ``partner_at``, and all else -1.
    """

    location: Array
    spread: Array
    slope: Array
    location_at: Array
    spread_at: Array
    partner_at: Array

    @classmethod
    def of(cls, location: Array, spread: Array) -> "Hyperpriors":
        """With no parents and no partners. The arrays may then be filled in."""
        none = np.full((3, len(location)), -1)
        return cls(np.array(location, float), np.array(spread, float), np.ones(len(spread)), *none)

    def moments(self, hyper: Array) -> tuple[Array, Array]:
        """The mean and sd of each hyperparameter, given its parents."""
        hyper = np.append(hyper, 0.0)
        shift, scale = self.slope * hyper[self.location_at], np.exp(hyper[self.spread_at])
        return self.location + shift, self.spread * scale

    def at(self, standard: Array | float) -> Array:
        """The hyperparameters that lie so many sds from their means. Normal numbers give a draw."""
        hyper = self.location
        for _ in range(_GENERATIONS):
            location, spread = self.moments(hyper)
            hyper = location + spread * standard
        return hyper


@light
def log_hyperprior(priors: Hyperpriors, position: Array) -> float:
    hyper, total = numbers(position), 0.0
    for i in range(len(hyper)):
        if priors.spread[i] > 0:
            standard = (hyper[i] - priors.location[i]) / priors.spread[i]
            if priors.location_at[i] >= 0:
                standard -= priors.slope[i] * hyper[priors.location_at[i]] / priors.spread[i]
            if priors.spread_at[i] >= 0:
                standard *= math.exp(-hyper[priors.spread_at[i]])
                total -= hyper[priors.spread_at[i]]
            total -= 0.5 * standard * standard
    return total
