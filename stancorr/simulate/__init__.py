"""Simulated recordings with their true curves."""

from stancorr.simulate.cases import clausen, contrast, periodic, sparse, structure, swing, waves
from stancorr.simulate.simulation import Simulation, from_curves

__all__ = [
    "Simulation",
    "clausen",
    "contrast",
    "from_curves",
    "periodic",
    "sparse",
    "structure",
    "swing",
    "waves",
]
