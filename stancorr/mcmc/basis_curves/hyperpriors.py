"""The normal priors of the hyperparameters, on their unconstrained scale."""

import math
from dataclasses import dataclass

from stancorr.jit import light
from stancorr.jit.structs import Struct
from stancorr.jit.views import numbers
from stancorr.types import Array


@dataclass(frozen=True)
class Hyperpriors(Struct):
    """Each hyperparameter is normal. One that is pooled takes its mean and log sd from two others.

    Constants have a ``spread`` of 0, and those that are not pooled a ``location_at`` of -1.
    A length has the place of its amplitude in ``partner_at``, and all else -1.
    """

    location: Array
    spread: Array
    location_at: Array
    spread_at: Array
    partner_at: Array


@light
def log_hyperprior(priors: Hyperpriors, position: Array) -> float:
    hyper, total = numbers(position), 0.0
    for i in range(len(hyper)):
        if priors.location_at[i] >= 0:
            log_spread = hyper[priors.spread_at[i]]
            standard = (hyper[i] - hyper[priors.location_at[i]]) * math.exp(-log_spread)
            total -= 0.5 * standard * standard + log_spread
        elif priors.spread[i] > 0:
            standard = (hyper[i] - priors.location[i]) / priors.spread[i]
            total -= 0.5 * standard * standard
    return total
