"""Slice sampling along great circles (Habeck, Hasenpflug, Kodgirwar and Rudolf 2023).

It needs no gradient and no tuning, and its first try may land anywhere on the sphere, so it
crosses the valleys between modes that stop a trajectory.
"""

import math
from collections.abc import Sequence

import numpy as np

from stancorr.geometry.spheres import index_sets
from stancorr.jit import kernel
from stancorr.mcmc.compiled_density import Addresses, CompiledDensity, value_at
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

# By then the arc is thousands of times shorter than the circle, and a trajectory does better.
# Giving up is exact: the way back from any point takes as many tries as the way there.
_MOST_TRIES = 12


class GreatCircleSlices:
    """``attempts`` updates, each of one of the ``spheres``, picked at random."""

    def __init__(self, density: CompiledDensity, spheres: Sequence[Array], attempts: int) -> None:
        self.density, self.spheres, self.attempts = density, index_sets(spheres), attempts
        self.largest = int(self.spheres.sizes.max())

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        position = state.position.copy()
        normals = rng.standard_normal((self.attempts, self.largest))
        uniforms = rng.random((self.attempts, 3 + _MOST_TRIES))
        value = _slices(
            self.density.addresses, position, state.log_density, *self.spheres, normals, uniforms
        )
        return State(position, value, state.tuning), {}


@kernel
def _slices(
    addresses: Addresses,
    position: Array,
    log_density: float,
    members: Array,
    bounds: Array,
    normals: Array,
    uniforms: Array,
) -> float:
    for attempt in range(len(uniforms)):
        uniform = uniforms[attempt]
        k = int((bounds.size - 1) * uniform[0])
        sphere = members[bounds[k] : bounds[k + 1]]
        origin, tangent = position[sphere], normals[attempt, : sphere.size]
        tangent -= np.sum(tangent * origin) * origin
        tangent /= math.sqrt(np.sum(tangent * tangent))
        height = log_density + math.log1p(-uniform[1])
        upper = 2 * math.pi * uniform[2]
        lower = upper - 2 * math.pi
        for share in uniform[3:]:
            angle = lower + share * (upper - lower)
            point = math.cos(angle) * origin + math.sin(angle) * tangent
            position[sphere] = point / math.sqrt(np.sum(point * point))
            value = value_at(addresses, position)
            if value > height:
                log_density = value
                break
            lower, upper = (angle, upper) if angle < 0 else (lower, angle)
        else:
            position[sphere] = origin
    return log_density
