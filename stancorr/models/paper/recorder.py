"""From a position of the shared-kernel program to the draw that a fit reports.

Stan defines the answer: a program's own ``corr``, ``mean``, ``sd``, ``amplitude`` or
``length_scale`` is what the fit reports. The others are computed here from the parameters.
"""

import re
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.mcmc.scan import State
from stancorr.types import Array
from stancorr.user import stacklevel

from .gradient import inner_products
from .specification import Problem
from .target import CORE_PARAMETERS

Reader = Callable[[Array], Array]

# The forms in which each can be read. The program's own values are also kept, as stan_<name>.
_REPORTED = {
    "corr": "array[N] matrix[D, D], or array[E - D] vector[N] in the order of l",
    "mean": "array[D] vector[N]",
    "sd": "array[D] vector[N]",
    "amplitude": "a vector as long as log_amplitude",
    "length_scale": "a vector as long as log_amplitude",
}


class Recorder:
    """Turns a position into a draw, on the standardised scale and in the user's channel order.

    A shipped program's own variables are worked out here, since Stan takes long to copy the rest.
    """

    def __init__(self, problem: Problem, bound: BoundProgram, shipped: bool = False) -> None:
        self._problem, self._bound = problem, bound
        structure = problem.structure
        self._layout = structure.first, structure.diagonal
        self._pairs = tuple(index[structure.pair_entries] for index in structure.entries)
        self._place, self._active = np.argsort(structure.order), np.array(problem.active)
        self._has_own_variables = not shipped and len(bound.shapes) > len(CORE_PARAMETERS)
        self._readers = {name: read for name, read in _readers(problem, bound).items() if read}
        times = len(problem.times)
        shapes = (-1, times), (-1, times), (-1, times), (-1,), (-1,)
        self._core = [
            (name, bound.layout[name], shape)
            for name, shape in zip(CORE_PARAMETERS, shapes, strict=True)
        ]

    def __call__(self, state: State, rng: np.random.Generator) -> dict[str, Array]:
        if self._has_own_variables:
            return self.convert(self._bound.constrain(state.position, rng, everything=True))
        position = state.position
        variables = {name: position[at].reshape(shape) for name, at, shape in self._core}
        if "nu" in self._bound.layout:
            nu = variables["nu"] = 2 + np.exp(position[self._bound.layout["nu"].start])
            variables["sd_over_scale"] = np.sqrt(nu / (nu - 2))
        return self.convert(variables)

    def convert(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        """The same, from the Stan program's variables."""
        problem, factor = self._problem, np.ascontiguousarray(variables["l"])
        draw = {
            "corr": inner_products(factor, *self._layout, *self._pairs),
            "amplitude": np.exp(variables["log_amplitude"][self._active]),
            "length_scale": np.exp(variables["log_length"][self._active]),
        }
        if problem.mean:
            draw["mean"] = variables["mu"][self._place].T
        if problem.sd:
            draw["sd"] = np.exp(variables["tau"][self._place].T)
        if problem.covariance:
            rows = np.arange(problem.channels)
            sd = np.sqrt(inner_products(factor, *self._layout, rows, rows))
            draw["corr"] /= sd[:, self._pairs[0]] * sd[:, self._pairs[1]]
            draw["sd"] = sd[:, self._place]
        if "sd" in draw and "sd_over_scale" in variables:
            draw["sd"] *= variables["sd_over_scale"]
        for name, read in self._readers.items():
            draw[name] = read(variables[name])
        for name, value in variables.items():
            if name not in (*CORE_PARAMETERS, "sd_over_scale"):
                draw[f"stan_{name}" if name in _REPORTED else name] = value
        return draw


def warn_if_unreadable(problem: Problem, bound: BoundProgram) -> None:
    """Say so if the program has a variable of a reported name that the fit cannot report."""
    for name, read in _readers(problem, bound).items():
        if read is None:
            warnings.warn(
                f"{bound.program.name} defines {name} with shape {bound.shapes[name]}, which the "
                f"fit keeps as stan_{name} but cannot report: its {name} is computed from the "
                f"parameters, as if unedited. To report yours, declare it as {_REPORTED[name]}.",
                stacklevel=stacklevel(),
            )


def _readers(problem: Problem, bound: BoundProgram) -> dict[str, Reader | None]:
    return {name: _reader(problem, bound, name) for name in _REPORTED if name in bound.shapes}


def _reader(problem: Problem, bound: BoundProgram, name: str) -> Reader | None:
    """What turns the program's variable into the fit's, or None if its shape is none we know."""
    shape, structure, size = bound.shapes[name], problem.structure, problem.channels
    if name in ("amplitude", "length_scale"):
        active = problem.active
        return (lambda value: value[active]) if shape == (len(problem.processes),) else None
    # For each shape that one time point may have, where the reported values lie in it.
    places: dict[tuple[int, ...], Array] = {(size,): np.argsort(structure.order)}
    if name == "corr":
        entries = structure.pair_entries
        rows, cols = (index[entries] for index in structure.entries)
        places = {
            (size, size): rows * size + cols,
            (problem.n_entries,): entries,
            (len(entries),): entries - rows,
        }
        if len(entries) == 1:
            places[()] = np.zeros(1, dtype=np.int64)
    times = len(problem.times)
    for axis in (0, -1) if _time_comes_first(bound, name) else (-1, 0):
        each = shape[1:] if axis == 0 else shape[:-1]
        if shape and shape[axis] == times and each in places:
            break
    else:
        return None
    return lambda value: np.moveaxis(value, axis, 0).reshape(times, -1)[:, places[each]]


def _time_comes_first(bound: BoundProgram, name: str) -> bool:
    """The declaration tells the axes apart where there are as many times as pairs or channels."""
    pattern = rf"\b(?:array|matrix)\s*(?:<[^;>]*>)?\s*\[\s*N\s*[],][^;=]*\b{name}\s*[;=]"
    return re.search(pattern, bound.program.code.code) is not None
