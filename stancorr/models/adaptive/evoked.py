"""How an edited program gets the part of the trials' mean that is too fast for the basis.

Left to itself, that part would count as covariance, so the shipped programs add it to their mean.
But a program with a fast mean of its own, such as a regressor, would then have nothing to explain.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.types import Array

from . import shortcuts
from .layout import Layout
from .problem import Problem

Bind = Callable[[Problem, dict[int, Array]], BoundProgram]
_FAINT, _LEAST_SLOPE = 1e-4, 1e-6
WORDS = {
    "data": "a mean that is too fast for them is taken from the trials' average, as `evoked`",
    "taken out": "a mean that is too fast for them is taken from the trials' average, and out of y",
    "left in": "the trials' average has a part that is too fast for them. It is left in y, since "
    "the program has a fast mean of its own or reads y; what it does not explain counts as noise",
}


def place_evoked(problem: Problem, bind: Bind) -> Problem:
    if not problem.evoked.any():
        return problem
    trials = problem.trials()
    whole = bind(left_in := replace(problem, evoked_as="left in"), trials)
    layout = Layout(problem, whole)
    if _has_fast_mean(problem, layout, bind):
        return left_in
    if "evoked" in whole.program.data_names:
        return problem
    # A copy of an earlier release's program keeps its posterior, unless it reports on y.
    taken_out = replace(problem, evoked_as="taken out")
    position = layout.position(layout.priors.at(-1.0), None, 0.5)
    sides = (side.constrain(position, everything=True) for side in (whole, bind(taken_out, trials)))
    return taken_out if shortcuts.same_variables(next(sides), next(sides)) else left_in


def _has_fast_mean(problem: Problem, layout: Layout, bind: Bind) -> bool:
    """Whether, with flat curves, the density has a slope along a fast signal in all trials."""
    rng, functions = np.random.default_rng(0), problem.basis.functions
    signal = rng.standard_normal((len(problem.cells.count), *problem.y.shape[1:]))
    signal -= functions @ (functions.T @ signal) / len(functions)
    position = layout.position(
        layout.priors.at(-1.0), None, rng.uniform(0.3, 1, len(layout.extras))
    )
    blank, values = replace(problem, evoked=0 * problem.evoked, weight=1.0), []
    for size in (-_FAINT, _FAINT):
        trials = {c: size * signal[c] + np.zeros(y.shape) for c, y in problem.trials().items()}
        values.append(bind(blank, trials).log_density(position))
    slope = (values[1] - values[0]) / (2 * _FAINT * len(problem.y) * np.sqrt(signal[0].size))
    return not abs(slope) < _LEAST_SLOPE
