"""From a point of the sampler, or from Stan's variables, to a draw on the standardised scale."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.gp.spectral import matern_spread
from stancorr.jit.views import padded
from stancorr.mcmc.basis_curves.linear import Map, term_curves
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Point
from stancorr.mcmc.scan import State
from stancorr.types import Array

from .kernels import Factor, correlations
from .layout import INTERNAL, Layout
from .problem import Problem

# A program's own variable of one of these names is stored as stan_<name>.
_RESERVED = ("mean", "sd", "slope", "unit_corr", "unit_sd", "turn")


class Rows(NamedTuple):
    """What the rows of `Problem.reported` are, in order.

    First come the population's ``cells``. For each covariate they follow twice more, a little
    below its mean and then ``steps`` higher. The rest belong to subjects. They are many, so each
    draw records only those in one row of ``turns``.
    """

    cells: int
    steps: Array
    turns: Array

    @property
    def population(self) -> int:
        return self.cells * (1 + 2 * len(self.steps))


class Recorder:
    """With ``bound``, Stan generates what is reported. Without, compiled code does the same."""

    def __init__(
        self, problem: Problem, rows: Rows, layout: Layout, bound: BoundProgram | None
    ) -> None:
        self._problem, self._rows, self._layout, self._bound = problem, rows, layout, bound
        structure = problem.structure
        self._factor = Factor.empty(structure, (False, False))
        self._functions = padded(padded(problem.basis.functions).T)
        self._dropped = {*INTERNAL, *layout.known}
        self._channels = np.argsort(structure.order)
        self._pairs = structure.pair_entries - structure.entries[0][structure.pair_entries]

    def record(self, sampler: Sampler, state: State, rng: np.random.Generator) -> dict[str, Array]:
        turn = int(state.tuning["iteration"]) % len(self._rows.turns)
        walker = sampler.walker(state)
        point, linear = walker.point, walker.guide.linear
        if self._bound is None:
            return self._arrange(self.variables(point, linear, self._shown(turn)), turn)
        position = self._layout.position_of(point)
        return self.convert(self._bound.constrain(position, rng, everything=True), turn)

    def convert(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        """The draw, from all the variables of a program."""
        shape = len(self._problem.reported), len(self._problem.times), -1
        curves = {n: variables[n].reshape(shape)[self._shown(turn)] for n in INTERNAL[3:6]}
        return self._arrange({**variables, **curves}, turn)

    def variables(self, point: Point, linear: Map, rows: Array) -> dict[str, Array]:
        """What a shipped program would generate, for these reported rows."""
        problem, layout = self._problem, self._layout
        terms = term_curves(linear, point.coefficients)
        curves, _, functions = terms.shape
        flat = (problem.reported[rows] @ terms).reshape(-1, functions) @ self._functions
        flat = flat.reshape(curves, len(rows), -1)
        channels, pairs = flat[: -problem.pairs], flat[-problem.pairs :]
        found = {"corr": np.empty_like(pairs)}
        correlations(self._factor, pairs, found["corr"])
        if problem.inferred[0]:
            found["mu"] = channels[: problem.channels]
        if problem.inferred[1]:
            found["sigma"] = np.exp(channels[-problem.channels :])
        found = {name: x[..., : len(problem.times)].transpose(1, 2, 0) for name, x in found.items()}
        grown = np.exp(point.hyper)
        found |= {name: grown[at] for name, at in layout.names.items()}
        if len(point.extras):
            nu = 2 + math.exp(point.extras[0])
            found |= {"nu": np.array(nu), "sd_over_scale": np.array(math.sqrt(nu / (nu - 2)))}
        return found

    def _shown(self, turn: int) -> Array:
        return np.concatenate([np.arange(self._rows.population), self._rows.turns[turn]])

    def _arrange(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        problem, (cells, steps, turns) = self._problem, self._rows
        corr = variables["corr"].take(self._pairs, -1)
        draw, prefixes = {"corr": corr[:cells]}, []
        if problem.inferred[0]:
            draw["mean"] = variables["mu"][:cells].take(self._channels, -1)
            prefixes.append("mean")
        if problem.inferred[1]:
            draw["sd"] = variables["sigma"][:cells].take(self._channels, -1)
            draw["sd"] *= variables.get("sd_over_scale", 1.0)
            prefixes.append("sd")
        for name, part in (("amplitude", "amplitude"), ("length_scale", "length")):
            scales = [variables[f"{prefix}_{part}"].ravel() for prefix in (*prefixes, "typical")]
            draw[name] = np.array(scales).T
        if not problem.is_study:
            draw = {name: value[0] for name, value in draw.items()}
        if len(steps):
            ends = corr[cells : self._rows.population].reshape(
                len(steps), 2, cells, *corr.shape[1:]
            )
            draw["slope"] = np.diff(ends, axis=1).mean(axis=(1, 2)) / steps[:, None, None]
        if turns.size:
            draw["unit_corr"] = corr[self._rows.population :].astype(np.float32)
            draw["turn"], draw["unit_sd"] = np.array(turn), self._subjects_sd(variables)
        for name, value in variables.items():
            if name not in self._dropped:
                draw[f"stan_{name}" if name in _RESERVED else name] = value
        return draw

    def _subjects_sd(self, variables: Mapping[str, Array]) -> Array:
        """The sd of the subjects' own curves at a typical time, (their column, pair)."""
        size, frequency = self._problem.cells.n_random, self._problem.basis.frequency
        level, *scales = (
            variables[name][-size:] for name in ("level", "amplitude", "length_scale")
        )
        return np.hypot(level, matern_spread(frequency, *scales))[:, self._pairs]


def check_generated(problem: Problem, bound: BoundProgram, rows: int) -> None:
    sizes = problem.pairs, problem.channels, problem.channels
    for name, size in zip(INTERNAL[3:6], sizes, strict=True):
        shape = (rows,) * problem.is_study + (len(problem.times), size)
        if bound.shapes.get(name) != shape:
            raise StanError(
                f"{bound.program.name} must generate {name!r} with shape {shape}, as the shipped "
                "program does: it is what the fit reports."
            )
