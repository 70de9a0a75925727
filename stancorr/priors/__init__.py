"""Priors for `StaticModel`. Each density is a function in ``stan/lib``."""

from .base import Prior
from .factors import InverseWishart, MarginallyUniform, Wishart
from .margins import MultiLogNormal, MultiNormal
from .rows import (
    LKJ,
    Bingham,
    JointlyUniform,
    Kent,
    Rows,
    SquaredDirichlet,
    UnitVectorGaussian,
    VonMisesFisher,
)

__all__ = [
    "LKJ",
    "Bingham",
    "InverseWishart",
    "JointlyUniform",
    "Kent",
    "MarginallyUniform",
    "MultiLogNormal",
    "MultiNormal",
    "Prior",
    "Rows",
    "SquaredDirichlet",
    "UnitVectorGaussian",
    "VonMisesFisher",
    "Wishart",
]
