"""Slice samplers: gradient-free transitions that need no tuning to be exact."""

import math
from collections.abc import Callable

import numpy as np

from stancorr.types import Array

from .scan import Density, State

_MOST_WIDTHS = 20
_MOST_SHRINKS = 200


def slice_coordinate(
    density: Density, state: State, index: int, width: float, rng: np.random.Generator
) -> State:
    """Update one coordinate of a state."""
    position = state.position.copy()

    def at(value: float) -> float:
        position[index] = value
        return density.log_density(position)

    position[index], log_density = _slice(at, position[index], state.log_density, width, rng)
    return State(position, log_density, state.tuning)


def slice_number(at: Callable[[float], float], width: float, rng: np.random.Generator) -> float:
    """Update a number that is now 0, and has the log density ``at``."""
    return _slice(at, 0.0, at(0.0), width, rng)[0]


def _slice(
    at: Callable[[float], float], origin: float, here: float, width: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Step out and shrink (Neal 2003, figures 3 and 5). Returns a value and its log density."""
    height = here - rng.exponential()
    lower = origin - width * rng.random()
    upper = lower + width
    left = int(rng.integers(_MOST_WIDTHS))
    for _ in range(left):
        if at(lower) <= height:
            break
        lower -= width
    for _ in range(_MOST_WIDTHS - 1 - left):
        if at(upper) <= height:
            break
        upper += width
    for _ in range(_MOST_SHRINKS):
        value = rng.uniform(lower, upper)
        if (log_density := at(value)) > height:
            return value, log_density
        lower, upper = (value, upper) if value < origin else (lower, value)
    return origin, here


def elliptical_slice(
    density: Density,
    state: State,
    span: slice,
    mean: Array,
    draw: Array,
    whitened: tuple[Array, Array],
    rng: np.random.Generator,
) -> State:
    """Update ``position[span]`` along an ellipse (Murray, Adams and MacKay 2010).

    ``draw`` is from a zero-mean Gaussian, and ``whitened`` holds ``position[span] − mean`` and
    ``draw`` times a square root of its precision. The slice is taken in the density divided by
    that Gaussian, so the move is exact whether or not the Gaussian is the target's prior.
    """
    position, offset = state.position.copy(), state.position[span] - mean
    here, there = whitened
    a, b, c = np.vdot(here, here), np.vdot(here, there), np.vdot(there, there)
    height = state.log_density + 0.5 * a - rng.exponential()
    angle = rng.uniform(0, 2 * math.pi)
    lower, upper = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        cos, sin = math.cos(angle), math.sin(angle)
        position[span] = mean + cos * offset + sin * draw
        log_density = density.log_density(position)
        if log_density + 0.5 * (a * cos**2 + 2 * b * cos * sin + c * sin**2) > height:
            return State(position, log_density, state.tuning)
        lower, upper = (angle, upper) if angle < 0 else (lower, angle)
        angle = rng.uniform(lower, upper)
    return state
