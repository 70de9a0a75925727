"""From a point of the sampler, or from Stan's variables, to a draw on the standardised scale."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.jit.views import padded
from stancorr.mcmc.basis_curves.linear import Map, term_curves
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Point
from stancorr.mcmc.scan import State
from stancorr.types import Array

from . import kept
from .layout import Layout
from .problem import Problem

# A program's own variable of one of these names is stored as stan_<name>.
_RESERVED = ("mean", "sd", "slope", "unit_corr", "unit_sd", "turn", "slope_imag", "unit_imag")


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


class Generator:
    """Compiled code for the curves that a shipped program generates."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._generate = problem, problem.covariance.generator()
        self._functions = padded(padded(problem.basis.functions).T)

    def curves(self, point: Point, linear: Map, rows: Array) -> dict[str, Array]:
        """For these reported rows: (row, time, pair or channel), with no evoked mean."""
        problem, terms = self._problem, term_curves(linear, point.coefficients)
        flat = (problem.reported[rows] @ terms).reshape(-1, terms.shape[2]) @ self._functions
        found = self._generate(flat.reshape(len(terms), len(rows), -1))
        return {name: x[..., : len(problem.times)].transpose(1, 2, 0) for name, x in found.items()}

    def less_evoked(self, variables: Mapping[str, Array]) -> Mapping[str, Array]:
        """Stan's variables, with ``mu`` as `curves` gives it."""
        problem = self._problem
        if problem.is_study or problem.evoked_as != "data" or not problem.evoked.any():
            return variables
        return {**variables, "mu": variables["mu"] - problem.evoked[0]}


class Recorder:
    """``bound`` gives a program's own variables, and its curves unless our code ``generates``."""

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        layout: Layout,
        bound: BoundProgram | None,
        generates: bool,
    ) -> None:
        self._problem, self._rows, self._layout, self._bound = problem, rows, layout, bound
        self._generator, structure = Generator(problem), problem.covariance.structure
        self._generated = generated_sizes(problem)
        self._dropped = {*layout.known, *internal(problem)}
        self._channels = np.argsort(structure.order)
        self._pairs = structure.pair_entries - structure.entries[0][structure.pair_entries]
        later, earlier = (structure.order[at[structure.pair_entries]] for at in structure.entries)
        self._signs = np.sign(later - earlier)  # Groups may reverse the order of a pair.
        self._own = own_variables(layout, bound, problem) if bound else set()
        self._in_stan = bound is not None and not (
            generates and self._own <= set(bound.parameter_shapes)
        )

    def record(self, sampler: Sampler, state: State, rng: np.random.Generator) -> dict[str, Array]:
        turn = int(state.tuning["iteration"]) % len(self._rows.turns)
        walker = sampler.walker(state)
        point, layout, found = walker.point, self._layout, {}
        behind = kept.record(point, walker.guide.linear)
        if self._bound is not None:
            found = self._bound.constrain(layout.position_of(point), rng, self._in_stan)
            if self._in_stan:
                return self.convert(found, turn) | behind
        elif len(point.extras):
            found["nu"] = np.array(2 + math.exp(point.extras[-1]))
        if self._problem.student_t:
            found["sd_over_scale"] = np.sqrt(found["nu"] / (found["nu"] - 2))
        grown = np.exp(point.hyper)
        found |= {name: grown[at] for name, at in layout.names.items()}
        found |= self._generator.curves(point, walker.guide.linear, self._shown(turn))
        return self._arrange(found, turn) | behind

    def convert(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        """The draw, from all the variables of a program."""
        shape = len(self._problem.reported), len(self._problem.times), -1
        variables = self._generator.less_evoked(variables)
        curves = {n: variables[n].reshape(shape)[self._shown(turn)] for n in self._generated}
        return self._arrange({**variables, **curves}, turn)

    def _shown(self, turn: int) -> Array:
        return np.concatenate([np.arange(self._rows.population), self._rows.turns[turn]])

    def _arrange(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        problem, (cells, steps, turns) = self._problem, self._rows
        covariance = problem.covariance
        pairs = {name: variables[name].take(self._pairs, -1) for name in covariance.pair_variables}
        for name in covariance.directed:
            pairs[name] = pairs[name] * self._signs
        draw = {name: values[:cells] for name, values in pairs.items()}
        if covariance.infers("mean"):
            draw["mean"] = variables["mu"][:cells].take(self._channels, -1)
        if covariance.infers("sd"):
            draw["sd"] = variables["sigma"][:cells].take(self._channels, -1)
            draw["sd"] *= variables.get("sd_over_scale", 1.0)
        prefixes = [kind.name for kind in covariance.kinds[:-1] if kind.inferred]
        for name, part in (("amplitude", "amplitude"), ("length_scale", "length")):
            scales = [variables[f"{prefix}_{part}"].ravel() for prefix in (*prefixes, "typical")]
            draw[name] = np.array(scales).T
        if not problem.is_study:
            draw = {name: value[0] for name, value in draw.items()}
        for name, values in pairs.items():
            if len(steps):
                ends = values[cells : self._rows.population]
                change = np.diff(ends.reshape(len(steps), 2, cells, *values.shape[1:]), axis=1)
                key = "slope" if name == "corr" else f"slope_{name}"
                rate = change[:, 0].swapaxes(0, 1) / steps[:, None, None]
                # The slope of a measure that joins two variables needs each cell's own.
                draw[key] = rate if len(pairs) > 1 else rate.mean(axis=0)
            if turns.size:
                draw[f"unit_{name}"] = values[self._rows.population :].astype(np.float32)
        if turns.size:
            draw["turn"], draw["unit_sd"] = np.array(turn), self._subjects_sd(variables)
        for name, value in variables.items():
            if name not in self._dropped:
                draw[f"stan_{name}" if name in _RESERVED else name] = value
        return draw

    def _subjects_sd(self, variables: Mapping[str, Array]) -> Array:
        """The sd of the subjects' own curves at a typical time, (their column, pair)."""
        size, frequency = self._problem.cells.n_random, self._problem.basis.frequency
        level, amplitude, length = (
            variables[name][-size:] for name in ("level", "amplitude", "length_scale")
        )
        sds = self._layout.kernels[-1].sds(frequency, length)[..., 1:]
        variances = level**2 + amplitude**2 * (sds**2).sum(axis=-1)
        return np.sqrt(variances.reshape(size, len(self._pairs), -1).mean(axis=2))[:, self._pairs]


def generated_sizes(problem: Problem) -> dict[str, int]:
    """The curves that a program must generate, and how many of each."""
    covariance, names = problem.covariance, {"mean": "mu", "sd": "sigma"}
    sizes = dict.fromkeys(covariance.pair_variables, len(covariance.structure.pair_entries))
    return sizes | {names[kind.name]: kind.size for kind in covariance.kinds[:-1]}


def internal(problem: Problem) -> set[str]:
    """Transformed and generated variables of the shipped programs, which a fit does not keep."""
    curves = (f"{kind.name}_curves" for kind in problem.covariance.kinds[:-1])
    return {"curves", "sd_over_scale", *curves, *generated_sizes(problem)}


def own_variables(layout: Layout, bound: BoundProgram, problem: Problem) -> set[str]:
    return set(bound.shapes).difference(layout.known, internal(problem))


def check_generated(problem: Problem, bound: BoundProgram) -> None:
    for name, size in generated_sizes(problem).items():
        shape = (len(problem.reported),) * problem.is_study + (len(problem.times), size)
        if bound.shapes.get(name) != shape:
            raise StanError(
                f"{bound.program.name} must generate {name!r} with shape {shape}, as the shipped "
                "program does: it is what the fit reports."
            )
