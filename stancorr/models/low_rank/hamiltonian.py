"""One Hamiltonian trajectory, for a block whose coordinates already have about unit scale."""

import math
from collections.abc import Callable

import numpy as np

from stancorr.mcmc.adaptation import (
    acceptance_probability,
    adapt_step_size,
    start_step_size,
    step_size,
)
from stancorr.mcmc.scan import Clock, Info
from stancorr.types import Array

# From a position to its log density and the force on the momentum.
Evaluate = Callable[[Array], tuple[float, Array]]
# From (position, momentum, time) to the next two. It is reversible and keeps the measure.
Drift = Callable[[Array, Array, float], tuple[Array, Array]]

QUARTER_TURN = math.pi / 2  # takes a standard normal to an independent point
_ACCEPTANCE, _DIVERGENCE, _MOST_STEPS = 0.85, 1000.0, 100


def straight(position: Array, momentum: Array, time: float) -> tuple[Array, Array]:
    return position + time * momentum, momentum


class Trajectories:
    """Runs the trajectories of one iteration, tunes their steps in warm-up, and keeps the tally."""

    def __init__(self, tuning: dict[str, Array], rng: np.random.Generator, clock: Clock) -> None:
        self.tuning, self.rng, self.clock = tuning, rng, clock
        self.info: Info = {"n_steps": 0.0, "diverging": 0.0}

    def __call__(
        self, name: str, start: Array, evaluate: Evaluate, drift: Drift, duration: float
    ) -> Array:
        """The next position."""
        adaptation = self.tuning.setdefault(f"{name}_step", start_step_size(0.3))
        longest = step_size(adaptation, self.clock.warming_up)
        duration = min(duration * self.rng.uniform(0.6, 1.4), _MOST_STEPS * longest)
        steps = math.ceil(duration / longest)
        step, position = duration / steps, start
        value, force = evaluate(start)
        momentum = self.rng.standard_normal(force.shape)
        energy = 0.5 * np.vdot(momentum, momentum) - value
        with np.errstate(all="ignore"):
            for _ in range(steps):
                position, momentum = drift(position, momentum + step / 2 * force, step)
                value, force = evaluate(position)
                momentum = momentum + step / 2 * force
                error = float(0.5 * np.vdot(momentum, momentum) - value - energy)
                self.info["n_steps"] += 1
                if not error < _DIVERGENCE:  # also catches NaN
                    self.info["diverging"], error = 1.0, math.inf
                    break
        acceptance = self.info[f"{name}_acceptance"] = acceptance_probability(-error)
        if self.clock.warming_up:
            adapt_step_size(adaptation, acceptance, _ACCEPTANCE, gain=5.0)
            np.minimum(adaptation[:2], math.log(QUARTER_TURN), out=adaptation[:2])
        return position if self.rng.random() < acceptance else start
