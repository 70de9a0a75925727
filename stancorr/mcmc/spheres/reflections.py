"""Sign changes, which cross the planes where a density vanishes and a trajectory must turn."""

import math
from collections.abc import Sequence

import numpy as np

from stancorr.geometry.spheres import index_sets
from stancorr.jit import kernel
from stancorr.mcmc.compiled_density import Addresses, CompiledDensity, value_at
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array


class Reflections:
    """Metropolis moves that each negate one of ``sets``, picked at random.

    A reflection is its own inverse and preserves surface measure, so the density ratio alone
    decides. The number of moves is random, with mean ``attempts``: a fixed number would make
    the chain periodic where all are accepted.
    """

    def __init__(self, density: CompiledDensity, sets: Sequence[Array], attempts: int) -> None:
        self.density, self.sets, self.attempts = density, index_sets(sets), attempts

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        position = state.position.copy()
        uniforms = rng.random((2 * self.attempts, 2))
        value = _reflect(self.density.addresses, position, state.log_density, *self.sets, uniforms)
        return State(position, value, state.tuning), {}


@kernel
def _reflect(
    addresses: Addresses,
    position: Array,
    log_density: float,
    members: Array,
    bounds: Array,
    uniforms: Array,
) -> float:
    count = bounds.size - 1
    for attempt in range(len(uniforms)):
        k = int(2 * count * uniforms[attempt, 0])
        if k >= count:
            continue
        for j in range(bounds[k], bounds[k + 1]):
            position[members[j]] *= -1.0
        proposed = value_at(addresses, position)
        if uniforms[attempt, 1] < math.exp(proposed - log_density):
            log_density = proposed
        else:
            for j in range(bounds[k], bounds[k + 1]):
                position[members[j]] *= -1.0
    return log_density
