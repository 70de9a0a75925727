"""Δ-SphHMC whose trajectory ends at a U-turn, on unit spheres and Euclidean coordinates together.

The trajectory doubles and a point on it is drawn as in multinomial NUTS (Betancourt 2017). That
needs only a reversible integrator that preserves the measure, which the geodesic one is. The
metric has one scale for each sphere, so that it is the same after any reflection, and one for
each Euclidean coordinate. Momenta are whitened: kinetic energy is |u|²/2, and velocity is scale·u.
"""

import math
from collections.abc import Sequence

import numpy as np

from stancorr.geometry.spheres import geodesic_flow, index_sets, project
from stancorr.jit import kernel
from stancorr.mcmc.adaptation import adapt_step_size, start_step_size, step_size
from stancorr.mcmc.compiled_density import Addresses, CompiledDensity, gradient_at
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

DIVERGENCE = 1000.0
_FIRST_WINDOW = 10
# The share of warm-up that learns the metric. The rest settles the step size.
METRIC_SHARE = 0.7
# Until the metric has been learnt twice, long trajectories are mostly waste.
_EARLY_DEPTH = 6
_LOG_LONGEST = math.log(1.5)  # step
_Q, _U, _FORCE = range(3)
_FIRST, _LAST, _SUM = range(3)
# The density, the spheres' members and bounds, the free coordinates, and each one's scale.
Space = tuple[Addresses, Array, Array, Array, Array]


class SphereNUTS:
    """A transition that moves the ``spheres`` and the ``free`` coordinates, and no others."""

    def __init__(
        self,
        density: CompiledDensity,
        size: int,
        spheres: Sequence[Array],
        free: Array,
        *,
        target_accept: float = 0.8,
        max_depth: int = 10,
    ) -> None:
        self.density, self.size = density, size
        self.spheres, self.free = index_sets(spheres), np.asarray(free, dtype=np.int64)
        self.target_accept, self.max_depth = target_accept, max_depth
        # Coordinates in one set share a scale.
        self.tied = index_sets([*spheres, self.free[:, None]])
        # A flat density accepts any step, but one of more than about a radian gains nothing.
        self.widest = np.concatenate([self.spheres.sizes**-0.5, np.full(self.free.size, np.inf)])

    def start_tuning(self) -> dict[str, Array]:
        scale = np.zeros(self.size)
        scale[self.tied.members] = np.repeat(np.minimum(self.widest, 0.5), self.tied.sizes)
        return {
            "nuts_step": start_step_size(0.25),
            "nuts_scale": scale,
            "nuts_moments": np.zeros((2, self.size)),
            # The last draw and its force, which saves a gradient unless another move came between.
            "nuts_last": np.full((2, self.size), np.nan),
        }

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        tuning = state.tuning
        warming_up = clock.warming_up
        step = step_size(tuning["nuts_step"], warming_up)
        early = warming_up and clock.iteration < 2 * _FIRST_WINDOW
        last = tuning["nuts_last"]
        # Handing the generator itself to compiled code costs as much as several gradients.
        momentum, seed = rng.standard_normal(self.size), rng.bit_generator.random_raw(1)
        log_density, acceptance, steps, depth, diverging, energy = _transition(
            self.space(tuning),
            state.position,
            state.log_density,
            last,
            step,
            min(_EARLY_DEPTH, self.max_depth) if early else self.max_depth,
            momentum,
            seed,
        )
        position = last[0].copy()
        if warming_up:
            self.adapt(tuning, position - state.position, last[1], acceptance, clock)
        return State(position, log_density, tuning), {
            "acceptance_rate": acceptance,
            "step_size": step,
            "n_steps": steps,
            "tree_depth": depth,
            "diverging": diverging,
            "energy": energy,
        }

    def space(self, tuning: dict[str, Array]) -> Space:
        return self.density.addresses, *self.spheres, self.free, tuning["nuts_scale"]

    def adapt(
        self, tuning: dict[str, Array], jump: Array, force: Array, acceptance: float, clock: Clock
    ) -> None:
        """Set each scale² to sqrt(variance of position / variance of gradient), window by window.

        That is exact for a Gaussian. The variance of position is taken from squared jumps, which
        neither the first drift towards the mode nor a reflection inflates.
        """
        step, moments = tuning["nuts_step"], tuning["nuts_moments"]
        adapt_step_size(step, acceptance, self.target_accept, gain=5.0)
        step[0], step[1] = min(step[0], _LOG_LONGEST), min(step[1], _LOG_LONGEST)
        done, last = clock.iteration + 1, int(METRIC_SHARE * clock.tune)
        if done > last:
            return
        _add_squares(moments, jump, force)
        doubled = done % _FIRST_WINDOW == 0 and (done // _FIRST_WINDOW).bit_count() == 1
        if (done == last and done >= _FIRST_WINDOW) or (doubled and 1.5 * done <= last):
            members, starts = self.tied.members, self.tied.bounds[:-1]
            jumps, forces = np.add.reduceat(moments[:, members], starts, axis=1)
            old = tuning["nuts_scale"][members[starts]]
            with np.errstate(all="ignore"):
                new = np.minimum((jumps / forces) ** 0.25, self.widest)
            new = np.where(np.isfinite(new) & (new > 0), new, old)
            tuning["nuts_scale"][members] = np.repeat(new, self.tied.sizes)
            moments[:] = 0.0
            # Keep the step in the units of the coordinates whose scale grew most.
            step[:] = start_step_size(min(1.0, math.exp(step[1]) * np.min(old / new)))


@kernel
def _add_squares(moments: Array, jump: Array, force: Array) -> None:
    for i in range(jump.size):
        moments[0, i] += jump[i] * jump[i] / 2
        moments[1, i] += force[i] * force[i]


@kernel
def leapfrog(space: Space, point: Array, kick: float, drift: float) -> float:
    """Advance ``point`` (position, momentum, tangent force) in place. Return its log density.

    The usual step h has a ``kick`` of h/2 on either side of a ``drift`` of h.
    """
    addresses, members, bounds, free, scale = space
    position, momentum, force = point[_Q], point[_U], point[_FORCE]
    for i in range(position.size):
        momentum[i] += kick * scale[i] * force[i]
    geodesic_flow(position, momentum, members, bounds, drift, scale)
    for i in free:
        position[i] += drift * scale[i] * momentum[i]
    log_density = gradient_at(addresses, position, force)
    project(position, force, members, bounds)
    for i in range(position.size):
        momentum[i] += kick * scale[i] * force[i]
    return log_density


@kernel
def _uniform(state: Array) -> float:
    """The next number in [0, 1) from SplitMix64 (Steele, Lea and Flood 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def kinetic(momentum: Array) -> float:
    total = 0.0
    for i in range(momentum.size):
        total += momentum[i] * momentum[i]
    return total / 2


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


@kernel
def _join(earlier: Array, later: Array) -> bool:
    """Append one stretch (first momentum, last momentum, their sum) to another, in place.

    Return whether the whole turns back, or either part does with the next point of the other.
    """
    a = b = c = d = e = f = 0.0
    for i in range(earlier.shape[1]):
        whole = earlier[_SUM, i] + later[_SUM, i]
        head, tail = earlier[_SUM, i] + later[_FIRST, i], earlier[_LAST, i] + later[_SUM, i]
        a += whole * earlier[_FIRST, i]
        b += whole * later[_LAST, i]
        c += head * earlier[_FIRST, i]
        d += head * later[_FIRST, i]
        e += tail * earlier[_LAST, i]
        f += tail * later[_LAST, i]
        earlier[_LAST, i], earlier[_SUM, i] = later[_LAST, i], whole
    return min(a, b, c, d, e, f) <= 0.0


@kernel
def begin(space: Space, start: Array, log_density: float, draw: Array, momentum: Array) -> float:
    """Put ``start`` and its force in ``draw``, make ``momentum`` tangent, and give the density."""
    (addresses, members, bounds, _, scale), position, force = space, draw[0], draw[1]
    if (position != start).any():
        _copy(start, position)
        log_density = gradient_at(addresses, position, force)
        project(position, force, members, bounds)
    for i in range(start.size):
        if scale[i] == 0.0:
            momentum[i] = 0.0
    project(position, momentum, members, bounds)
    return log_density


@kernel
def _transition(
    space: Space,
    start: Array,
    log_density: float,
    draw: Array,
    step: float,
    max_depth: int,
    momentum: Array,
    seed: Array,
) -> tuple[float, float, int, int, bool, float]:
    """Overwrite ``draw`` with the next position and its tangent force."""
    position, force, size = draw[0], draw[1], start.size
    ends, candidate = np.empty((2, 3, size)), np.empty((2, size))
    # stretches[0] is the trajectory so far. Above it wait the finished parts of the new half.
    stretches = np.empty((max_depth + 2, 3, size))
    log_density = begin(space, start, log_density, draw, momentum)
    for side in range(2):
        _copy(position, ends[side, _Q])
        _copy(momentum, ends[side, _U])
        _copy(force, ends[side, _FORCE])
    _copy(momentum, stretches[0, _SUM])
    first_energy = energy = kinetic(momentum) - log_density
    log_weight, acceptance, steps, depth = 0.0, 0.0, 0, 0
    diverging = turned = False
    while depth < max_depth and not turned:
        side = int(_uniform(seed) < 0.5)
        end, top, signed = ends[side], 0, step * (2 * side - 1)
        _copy(ends[1 - side, _U], stretches[0, _FIRST])
        _copy(end[_U], stretches[0, _LAST])
        new_weight, new_density, new_energy = -math.inf, 0.0, 0.0
        for leaf in range(1 << depth):
            value = leapfrog(space, end, signed / 2, signed)
            error = kinetic(end[_U]) - value - first_energy
            steps += 1
            if not error < DIVERGENCE:  # also catches NaN
                diverging = turned = True
                break
            acceptance += math.exp(min(0.0, -error))
            new_weight = np.logaddexp(new_weight, -error)
            if _uniform(seed) < math.exp(-error - new_weight):
                _copy(end[_Q], candidate[0])
                _copy(end[_FORCE], candidate[1])
                new_density, new_energy = value, first_energy + error
            top += 1
            for part in range(3):
                _copy(end[_U], stretches[top, part])
            # Each trailing one in the leaf's number completes a subtree.
            pending = leaf
            while pending & 1 and not turned:
                turned = _join(stretches[top - 1], stretches[top])
                top, pending = top - 1, pending >> 1
            if turned:
                break
        if turned:
            break
        depth += 1
        if _uniform(seed) < math.exp(new_weight - log_weight):
            _copy(candidate[0], position)
            _copy(candidate[1], force)
            log_density, energy = new_density, new_energy
        log_weight = np.logaddexp(log_weight, new_weight)
        turned = _join(stretches[0], stretches[1])
    return log_density, acceptance / steps, steps, depth, diverging, energy
