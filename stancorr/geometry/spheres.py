"""A product of unit spheres within a flat position, and the geodesic flow on it.

The flow preserves surface measure, so a density against that measure needs no further term.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array


class IndexSets(NamedTuple):
    """Sets of coordinates, end to end: set k is ``members[bounds[k]:bounds[k + 1]]``."""

    members: Array
    bounds: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.bounds)


def index_sets(sets: Sequence[Array]) -> IndexSets:
    """Each item is one set, of shape (size,), or several, of shape (count, size)."""
    blocks = [np.atleast_2d(np.asarray(item, dtype=np.int64)) for item in sets]
    sizes = [size for block in blocks for size in [block.shape[1]] * len(block)]
    members = np.concatenate([np.empty(0, np.int64), *(block.ravel() for block in blocks)])
    return IndexSets(members, np.cumsum([0, *sizes], dtype=np.int64))


@kernel
def normalise(position: Array, members: Array, bounds: Array) -> None:
    """Scale each sphere's coordinates to unit length, in place."""
    for k in range(bounds.size - 1):
        squares = 0.0
        for j in range(bounds[k], bounds[k + 1]):
            squares += position[members[j]] ** 2
        for j in range(bounds[k], bounds[k + 1]):
            position[members[j]] /= math.sqrt(squares)


@kernel
def project(position: Array, vector: Array, members: Array, bounds: Array) -> None:
    """Make ``vector`` tangent to each sphere, in place: v - q (q · v)."""
    for k in range(bounds.size - 1):
        radial = 0.0
        for j in range(bounds[k], bounds[k + 1]):
            radial += position[members[j]] * vector[members[j]]
        for j in range(bounds[k], bounds[k + 1]):
            vector[members[j]] -= radial * position[members[j]]


@kernel
def geodesic_flow(
    position: Array, velocity: Array, members: Array, bounds: Array, time: float, scale: Array
) -> None:
    """Follow each sphere's great circle in place: q cos(st) + (v / s) sin(st), with s = |v|.

    A sphere's t is ``time`` times the ``scale`` of its first coordinate.
    """
    for k in range(bounds.size - 1):
        squares = 0.0
        for j in range(bounds[k], bounds[k + 1]):
            squares += velocity[members[j]] ** 2
        if squares == 0.0:
            continue
        speed = math.sqrt(squares)
        angle = speed * time * scale[members[bounds[k]]]
        cos, sin = math.cos(angle), math.sin(angle)
        along, inward, length = sin / speed, sin * speed, 0.0
        for j in range(bounds[k], bounds[k + 1]):
            i = members[j]
            q, v = position[i], velocity[i]
            position[i], velocity[i] = cos * q + along * v, cos * v - inward * q
            length += position[i] ** 2
        # Rounding error builds up over a long chain and would carry q off the sphere.
        shrink = 1.0 / math.sqrt(length)
        for j in range(bounds[k], bounds[k + 1]):
            position[members[j]] *= shrink
