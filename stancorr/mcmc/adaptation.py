"""Warm-up statistics, held in plain arrays so that they travel with a chain's state."""

import math

import numpy as np

from stancorr.types import Array


def start_step_size(step_size: float) -> Array:
    """Dual-averaging state: log step, its running average, mean shortfall, count, anchor."""
    log_step = math.log(step_size)
    return np.array([log_step, log_step, 0.0, 0.0, log_step])


def adapt_step_size(state: Array, acceptance: float, target: float, gain: float = 10.0) -> None:
    """One dual-averaging update, in place (Hoffman and Gelman 2014, section 3.2).

    ``gain`` is their 1/γ. A step size that starts near its goal settles sooner with a low gain.
    """
    _, average, shortfall, count, anchor = state.tolist()
    count += 1
    shortfall += (target - acceptance - shortfall) / (count + 10)
    log_step = anchor - gain * math.sqrt(count) * shortfall
    average += (log_step - average) * count**-0.75
    state[0], state[1], state[2], state[3] = log_step, average, shortfall, count


def step_size(state: Array, warming_up: bool) -> float:
    """The exploring step size during warm-up, and the averaged, fixed one after it."""
    return math.exp(state[0 if warming_up else 1])


def add_draw(moments: Array, draw: Array, count: int) -> None:
    """Update, in place, the mean, squared deviations, squared jumps and last of ``count`` draws."""
    mean, squares, jumps, last = moments
    if count == 1:
        mean[:], squares[:], jumps[:] = draw, 0, 0
    else:
        deviation = draw - mean
        mean += deviation / count
        squares += deviation * (draw - mean)
        jumps += (draw - last) ** 2
    last[:] = draw


def autocorrelation(moments: Array) -> Array:
    """At lag 1, and 0 for a coordinate that does not move."""
    _, squares, jumps, _ = moments
    return np.where(squares > 1e-20, 1 - jumps / (2 * squares + 1e-300), 0)


def acceptance_probability(log_ratio: float) -> float:
    """min(1, exp(log_ratio)), and 0 for NaN."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(0.0, log_ratio))
