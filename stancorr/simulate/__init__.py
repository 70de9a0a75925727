"""Simulated recordings with their true curves, and draws from the prior."""

from .cases import clausen, contrast, periodic, sparse, structure, swing, waves
from .prior import PriorDraws, prior_draws
from .simulation import Simulation, from_curves

__all__ = [
    "PriorDraws",
    "Simulation",
    "clausen",
    "contrast",
    "from_curves",
    "periodic",
    "prior_draws",
    "sparse",
    "structure",
    "swing",
    "waves",
]
