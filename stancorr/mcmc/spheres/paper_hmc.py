"""Adaptive Δ-SphHMC with the identity metric (Lan et al., sections 3.2 and 3.3), made exact."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stancorr.geometry.spheres import IndexSets, geodesic_flow, index_sets, project
from stancorr.mcmc.adaptation import (
    acceptance_probability,
    adapt_step_size,
    start_step_size,
    step_size,
)
from stancorr.mcmc.scan import Clock, Density, Info, State
from stancorr.types import Array

STOPPING_RULES = ("two-orthant", "stochastic")
_DIVERGENCE = 1000.0


class Trajectory(NamedTuple):
    """The end of a trajectory, and the sphere coordinates q_0, ..., q_T along it."""

    position: Array
    velocity: Array
    log_density: float
    energy_change: float
    path: list[Array]


def integrate(
    density: Density,
    spheres: IndexSets,
    position: Array,
    velocity: Array,
    step: float,
    stop: Callable[[list[Array]], bool],
) -> Trajectory:
    """Kick, follow the geodesic and kick, until ``stop(path)`` or until the density vanishes.

    ``velocity`` is tangent, and zero off the spheres. With U the negative log density and f the
    tangent part of -∇U, the change in energy is the paper's reformulated one,

        ΔU - (h²/8)(|f_T|² - |f_0|²) + (h/2)(v_0·f_0 + v_T·f_T) + h Σ_{0<τ<T} v_τ·f_τ.
    """
    position, velocity = position.copy(), velocity.copy()
    gradient, force, unit = np.empty(position.size), np.zeros(position.size), np.ones(position.size)

    def evaluate() -> float:
        value = density.gradient(position, gradient)
        force[spheres.members] = gradient[spheres.members]
        project(position, force, *spheres)
        return value if math.isfinite(force @ force) else -math.inf

    path = [position[spheres.members]]
    with np.errstate(over="ignore", invalid="ignore"):
        log_density = evaluate()
        change: Any = log_density + step**2 / 8 * (force @ force)
        while log_density > -math.inf:
            change += step / 2 * (velocity @ force)
            velocity += step / 2 * force
            geodesic_flow(position, velocity, *spheres, step, unit)
            log_density = evaluate()
            velocity += step / 2 * force
            change += step / 2 * (velocity @ force)
            path.append(position[spheres.members])
            if stop(path):
                break
        change -= log_density + step**2 / 8 * (force @ force)
    finite = log_density > -math.inf and math.isfinite(change)
    return Trajectory(position, velocity, log_density, change if finite else math.inf, path)


def log_reversal_ratio(stopping: str | None, path: list[Array], count: int) -> float:
    """Log of P(the reversed trajectory has this length) / P(this one has), on ``count`` spheres.

    Both rules measure distance from the start, so the two directions differ at the interior
    points. The last step compares the same two ends either way, and cancels.
    """
    if stopping is None or len(path) < 3:
        return 0.0
    interior = np.array(path[1:-1])
    from_start, from_end = interior @ path[0] / count, interior @ path[-1] / count
    if stopping == "two-orthant":
        return 0.0 if from_end.min() >= 0 else -math.inf
    if from_end.min() <= -1:
        return -math.inf
    return float(np.sum(np.log1p(from_end) - np.log1p(from_start)))


class SphericalHMC:
    """A transition that moves all the unit spheres at once, and no other coordinate.

    Parameters
    ----------
    spheres
        Index arrays into the position: (size,) for one sphere, or (count, size) for several.
    stopping
        With c the mean over the spheres of ⟨q_0, q_τ⟩, "two-orthant" stops once c < 0, and
        "stochastic" goes on with probability (1 + c)/2. Neither takes more than ``max_steps``.
        None draws the number of steps uniformly from 1 to ``max_steps``.
    """

    def __init__(
        self,
        density: Density,
        spheres: Sequence[Array],
        *,
        key: str = "spherical",
        stopping: str | None = None,
        max_steps: int = 100,
        target_accept: float = 0.7,
        step_size: float = 0.1,
    ) -> None:
        if stopping is not None and stopping not in STOPPING_RULES:
            raise ValueError(f"stopping must be None or one of {STOPPING_RULES}, not {stopping!r}.")
        self.density, self.spheres, self.key = density, index_sets(spheres), key
        self.stopping, self.max_steps = stopping, max_steps
        self.target_accept, self.first_step = target_accept, step_size
        # A flat density accepts any step, but one of more than about a radian gains nothing.
        self.log_longest_step = -0.5 * math.log(self.spheres.sizes.max())

    def start_tuning(self) -> dict[str, Array]:
        return {self.key: start_step_size(self.first_step)}

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        tuning = state.tuning[self.key]
        members, count = self.spheres.members, len(self.spheres.sizes)
        velocity = np.zeros(state.position.size)
        velocity[members] = rng.standard_normal(members.size)
        project(state.position, velocity, *self.spheres)
        nominal = step_size(tuning, clock.warming_up)
        most = self.max_steps if self.stopping else rng.integers(1, self.max_steps + 1)

        def stop(path: list[Array]) -> bool:
            if len(path) > most or self.stopping is None:
                return bool(len(path) > most)
            cosine = path[0] @ path[-1] / count
            return bool(cosine < (0 if self.stopping == "two-orthant" else rng.uniform(-1, 1)))

        # Without jitter, a trajectory that always runs to max_steps could resonate.
        step = nominal * rng.uniform(0.8, 1.2)
        end = integrate(self.density, self.spheres, state.position, velocity, step, stop)
        energy = float(velocity @ velocity) / 2 - state.log_density
        log_ratio = log_reversal_ratio(self.stopping, end.path, count) - end.energy_change
        acceptance = acceptance_probability(log_ratio)
        if rng.random() < acceptance:
            state = State(end.position, end.log_density, state.tuning)
            energy += end.energy_change
        if clock.warming_up:
            # No step size can mend the reversal ratio, so only the energy error is tuned.
            adapt_step_size(tuning, acceptance_probability(-end.energy_change), self.target_accept)
            np.minimum(tuning[:2], self.log_longest_step, out=tuning[:2])
        return state, {
            "acceptance_rate": acceptance,
            "step_size": nominal,
            "n_steps": len(end.path) - 1,
            "diverging": end.energy_change > _DIVERGENCE,
            "energy": energy,
        }
