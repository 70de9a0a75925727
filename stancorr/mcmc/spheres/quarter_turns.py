"""Δ-SphHMC of a fixed duration, for a posterior that its metric makes a round Gaussian.

Such a posterior swings with period 2π, so a quarter period gives an independent draw, in the tails
as in the bulk. NUTS travels twice as far to find its U-turn, and then picks a point on the way.
Half kicks of tan(h/2) and drifts of sin(h) are exact for that Gaussian, so a few steps suffice.
They are reversible and preserve the measure for any density, so the move is always valid.

A rejection repeats a draw, which costs most in the tails. So a rejected trajectory goes on for as
long again, and is judged by the same uniform number (extra chances: Campos and Sanz-Serna 2015).
That is exact, because the way back passes the same rejected points.
"""

import math

import numpy as np

from stancorr.jit import kernel
from stancorr.mcmc.adaptation import add_draw, autocorrelation, step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.types import Array

from .nuts import DIVERGENCE, METRIC_SHARE, Space, SphereNUTS, begin, kinetic, leapfrog

_DURATION = 1.75  # a little over π/2, which makes up for rejections
_CHANCES = 4
_MOST_STEPS = 64
_FEWEST_DRAWS = 50  # from which to judge
_SLOW = 0.7  # a lag-1 autocorrelation


class QuarterTurns:
    """Takes the place of ``nuts``, and shares its metric and its step size.

    It hands back for good if some coordinate moves slowly in warm-up, or if that is too short to
    tell.
    """

    def __init__(self, nuts: SphereNUTS) -> None:
        self.nuts, self.density = nuts, nuts.density

    def start_tuning(self) -> dict[str, Array]:
        moments = np.zeros((4, self.nuts.size))
        return self.nuts.start_tuning() | {"round": np.ones(1, bool), "round_moments": moments}

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        nuts, tuning = self.nuts, state.tuning
        first, last = clock.tune // 4, int(METRIC_SHARE * clock.tune)
        if not tuning["round"][0] or last - first < _FEWEST_DRAWS:
            return nuts(state, rng, clock)
        jitter, uniform = rng.random(2).tolist()
        duration = _DURATION * (0.85 + 0.3 * jitter)
        longest = step_size(tuning["nuts_step"], clock.warming_up)
        steps = min(math.ceil(duration / longest), _MOST_STEPS)
        step, draw = min(duration / steps, longest), tuning["nuts_last"]
        log_density, acceptance, error, energy, taken = _transition(
            nuts.space(tuning),
            state.position,
            state.log_density,
            draw,
            step,
            steps,
            rng.standard_normal(nuts.size),
            uniform,
        )
        position = draw[0].copy()
        if clock.warming_up:
            nuts.adapt(tuning, position - state.position, draw[1], acceptance, clock)
        if first <= clock.iteration < last:
            add_draw(tuning["round_moments"], position, clock.iteration + 1 - first)
            if clock.iteration + 1 == last:
                tuning["round"][0] = autocorrelation(tuning["round_moments"]).max() < _SLOW
        return State(position, log_density, tuning), {
            "acceptance_rate": acceptance,
            "step_size": step,
            "n_steps": taken,
            "tree_depth": 0,
            "diverging": not error < DIVERGENCE,
            "energy": energy,
        }


@kernel
def _transition(
    space: Space,
    start: Array,
    log_density: float,
    draw: Array,
    step: float,
    steps: int,
    momentum: Array,
    uniform: float,
) -> tuple[float, float, float, float, int]:
    """Overwrite ``draw`` with the next position and force. Report the first chance's acceptance."""
    point, value = np.empty((3, start.size)), log_density
    log_density = begin(space, start, log_density, draw, momentum)
    for i in range(start.size):
        point[0, i], point[1, i], point[2, i] = draw[0, i], momentum[i], draw[1, i]
    energy, kick, drift = kinetic(momentum) - log_density, math.tan(step / 2), math.sin(step)
    acceptance, error, taken = 0.0, 0.0, 0
    for chance in range(_CHANCES):
        for _ in range(steps):
            value = leapfrog(space, point, kick, drift)
            taken += 1
            if value == -math.inf:
                break
        error = kinetic(point[1]) - value - energy
        if not error < DIVERGENCE:
            break
        ratio = math.exp(min(0.0, -error))
        if chance == 0:
            acceptance = ratio
        if uniform < ratio:
            for i in range(start.size):
                draw[0, i], draw[1, i] = point[0, i], point[2, i]
            return value, acceptance, error, energy + error, taken
    return log_density, acceptance, error, energy, taken
