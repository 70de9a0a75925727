"""The steady program on the common engine, where each coordinate is a curve of one time point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram, Program, StanError
from stancorr.gp.spectral import Basis, Kernel, Spectrum
from stancorr.mcmc.basis_curves.guide import Guide
from stancorr.mcmc.basis_curves.hyperpriors import Hyperpriors, log_hyperprior
from stancorr.mcmc.basis_curves.linear import LEVEL, Map, Terms, term_curves
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Block, Information, Point, Target
from stancorr.mcmc.scan import Scan, State
from stancorr.models.adaptive.recorder import Rows
from stancorr.run.audit import Audit
from stancorr.structures.roots import to_pairs
from stancorr.types import Array

from .problem import Problem

_HYPER = ("level", "typical_level", "level_spread")
_RAW = ("effect", "own_raw")
_GENERATED = ("corr", "imag", "sigma")
# A term has one scale to move, and no other mode to find. So beyond this many coordinates, the
# chains on the scales are shortened, down to this share.
_FULL_EFFORT, _LEAST_EFFORT = 6, 0.12


class Normal:
    """The shipped program's likelihood, which is normal in the values."""

    def __init__(self, problem: Problem) -> None:
        mixing = problem.cells.mixing[problem.cells.of_trial]
        self.pilot = ((problem.estimate.T * problem.count) @ mixing)[..., None]
        self.gain = max(math.sqrt(problem.weight), 1e-9) / problem.error
        self._precision = problem.weight / problem.error[:, None] ** 2

    def value(self, point: Point) -> float:
        residual = self.pilot[..., 0] - point.values[..., 0]
        return -0.5 * float(np.vdot(residual, self._precision * residual))

    def gradient(self, point: Point, linear: Map) -> float:
        self.scores(point, linear, slice(None), point.values)
        point.gradient[:] = 0
        linear.add_gradient(point.scores, point.gradient)
        return self.value(point)

    def scores(self, point: Point, linear: Map, curves: Any, reference: Array) -> None:
        residual = self.pilot[curves, :, 0] - reference[curves, :, 0]
        point.scores[curves, :, 0] = self._precision[curves] * residual


class ThroughStan(Normal):
    """Any program's density, less the priors that the sampler knows. `Normal` still proposes."""

    def __init__(self, job: "SteadyJob", bound: BoundProgram) -> None:
        super().__init__(job.problem)
        self._priors, self._bound, (curves, terms) = job.priors, bound, job.shape
        places = {name: np.arange(bound.size)[span] for name, span in bound.layout.items()}
        self._hyper, raw = (
            np.concatenate([places.pop(name, np.zeros(0, int)) for name in names])
            for names in (_HYPER, _RAW)
        )
        if (len(self._hyper), len(raw)) != (len(job.priors.location) - 1, curves * terms):
            raise StanError(
                f"{bound.program.name} must keep the parameters of models/steady.stan, and their "
                "sizes. Add your own after them."
            )
        rows = {bound.shapes.get(name, ())[:1] for name in _GENERATED}
        if rows != {(len(job.problem.reported),)}:
            raise StanError(
                f"{bound.program.name} must generate corr, imag and sigma, as the shipped program "
                "does: they are what the fit reports."
            )
        self._raw = raw.reshape(terms, curves).T
        self._at = np.s_[:, : terms * job.terms.noise.shape[1] : job.terms.noise.shape[1]]
        self.extras = np.concatenate([np.zeros(0, int), *places.values()])

    def position(self, point: Point) -> Array:
        position = np.empty(self._bound.size)
        position[self._hyper], position[self.extras] = point.hyper[:-1], point.extras
        position[self._raw] = point.coefficients[self._at]
        return position

    def value(self, point: Point) -> float:
        return self._bound.log_density(self.position(point)) - self._known(point)

    def gradient(self, point: Point, linear: Map) -> float:
        value = self._bound.gradient(self.position(point), found := np.zeros(self._bound.size))
        point.gradient[:], point.extra_gradient[:] = 0, found[self.extras]
        point.gradient[self._at] = found[self._raw] + point.coefficients[self._at]
        return value - self._known(point)

    def _known(self, point: Point) -> float:
        squares = float((point.coefficients[self._at] ** 2).sum())
        return log_hyperprior(self._priors, point.hyper) - 0.5 * squares


@dataclass(frozen=True)
class SteadyJob:
    """``data`` are Stan's, or None where `Normal` stands in for the program."""

    problem: Problem
    rows: Rows
    program: Program
    data: Mapping[str, Any] | None
    backend: str
    fingerprint: str

    @property
    def shape(self) -> tuple[int, int]:
        """How many coordinates, and how many terms."""
        return len(self.problem.error), self.problem.cells.design.shape[1]

    @cached_property
    def priors(self) -> Hyperpriors:
        """The logs of `_HYPER` as Stan orders them, and then of the constant 1."""
        curves, size = self.shape[0], self.problem.cells.n_random
        counts = [curves * size, size, 1, 1]
        priors = Hyperpriors.of(
            np.repeat(np.log([1, 0.03, 1.2, 1]), counts), np.repeat([1, 1.5, 0.3, 0], counts)
        )
        priors.location_at[: counts[0]] = counts[0] + np.arange(size).repeat(curves)
        priors.spread_at[: counts[0]] = counts[0] + size
        return priors

    @cached_property
    def terms(self) -> Terms:
        cells, curves = self.problem.cells, self.shape[0]
        columns = cells.n_fixed + cells.n_random
        scale_at = np.full((curves, columns, 3), len(self.priors.location) - 1)
        own = np.arange(cells.n_random * curves).reshape(-1, curves)
        scale_at[:, cells.n_fixed :, LEVEL] = own.T
        return Terms.of(
            Spectrum.of(Basis(np.ones((1, 1)), np.zeros(1), np.array([0.0, 1.0])), [Kernel()]),
            *cells.loadings,
            cells.mixing.any(axis=0).astype(float),
            np.zeros((curves, 1)),
            np.zeros((curves, columns)),
            scale_at,
            np.zeros((curves, 0, 4)),
            np.zeros(curves, bool),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def sampler(self, likelihood: Normal) -> Sampler:
        curves, size = self.shape[0], self.problem.cells.n_random
        shared = np.arange(curves * size, len(self.priors.location) - 1)
        effort = min(max(_FULL_EFFORT / curves, _LEAST_EFFORT), 1.0)
        block = Block("steady", np.arange(curves), shared, own=size > 0, effort=effort)
        information = Information(likelihood.gain, np.eye(curves), 1.0)
        extras = np.arange(len(getattr(likelihood, "extras", ())))
        parts = self.terms, self.priors, (block,), likelihood, lambda *_: information
        return Sampler(Target(*parts, extras=0.0 * extras, free=extras), likelihood.pilot)

    def build(self) -> Scan:
        bound = None if self.data is None else self.program.bind(self.data, self.backend)
        stan = None if bound is None else ThroughStan(self, bound)
        sampler = self.sampler(stan or Normal(self.problem))

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            walker, turn = sampler.walker(state), int(state.tuning["iteration"])
            if bound and stan:
                return self.convert(bound.constrain(stan.position(walker.point), rng, True), turn)
            rows = self.problem.reported[self._shown(turn)]
            return self._arrange(self._variables(walker.point, walker.guide.linear, rows), turn)

        return Scan(sampler.start, [sampler.sweep], record)

    def audit(self, bound: BoundProgram) -> Audit:
        """Of `Normal` and `Problem.generate`, against the program on all the estimates."""
        stan, normal, curves = ThroughStan(self, bound), Normal(self.problem), self.shape[0]
        point = Point.empty(self.terms, len(self.priors.location), 0)

        def gap(state: State) -> float:
            point.position[:] = state.position
            linear = Guide.of(self.terms, np.ones(curves), np.eye(curves), point.hyper).linear
            linear.values(point.coefficients, point.values)
            ours = self._variables(point, linear, self.problem.reported)
            theirs = bound.constrain(stan.position(point), everything=True)
            same = all(np.allclose(ours[n], theirs[n]) for n in ours if np.size(ours[n]))
            return stan.value(point) - normal.value(point) if same else math.nan

        return Audit(gap, "the sampler's own code", "all the estimates")

    def convert(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        """The draw, from all the variables of a program."""
        made = {name: variables[name][self._shown(turn)] for name in _GENERATED}
        return self._arrange({**variables, **made}, turn)

    def _shown(self, turn: int) -> Array:
        turns = self.rows.turns
        return np.concatenate([np.arange(self.rows.population), turns[turn % len(turns)]])

    def _variables(self, point: Point, linear: Map, rows: Array) -> dict[str, Array]:
        size, grown = self.shape[0] * self.problem.cells.n_random, np.exp(point.hyper)
        scales = grown[:size].reshape(-1, self.shape[0]).T, grown[size:-2], grown[-2]
        made = self.problem.generate(term_curves(linear, point.coefficients)[..., 0], rows)
        return made | dict(zip(_HYPER, scales, strict=True))

    def _arrange(self, variables: Mapping[str, Array], turn: int) -> dict[str, Array]:
        problem, (cells, steps, turns), end = self.problem, self.rows, self.rows.population
        draw = {"sd": variables["sigma"][:cells] * np.exp(problem.log_scale)}
        for name in _GENERATED[: len(problem.centre) // problem.channels**2]:
            values = variables[name]
            draw[name] = values[:cells]
            if len(steps):
                low, high = (
                    values[cells:end].reshape(len(steps), 2, cells, -1).transpose(1, 2, 0, 3)
                )
                draw["slope" if name == "corr" else f"slope_{name}"] = (high - low) / steps[:, None]
            if turns.size:
                draw[f"unit_{name}"] = values[end:].astype(np.float32)
        if turns.size:
            spread = variables["level"][: len(problem.axes)].T ** 2 @ self._fisher_slopes**2
            draw |= {"turn": np.array(turn % len(turns)), "unit_sd": np.sqrt(spread)}
        known = (*_HYPER, *_RAW, *_GENERATED, "terms")
        own = {name: value for name, value in variables.items() if name not in known}
        taken = {*draw, "mean", "turn"}
        return draw | {f"stan_{name}" if name in taken else name: own[name] for name in own}

    @cached_property
    def _fisher_slopes(self) -> Array:
        """Of each pair's Fisher z along each axis, at the centre."""
        problem = self.problem
        ends = (
            to_pairs(problem.centre + s * problem.axes, problem.channels) for s in (-1e-5, 1e-5)
        )
        low, high = (np.arctanh(end["corr"]) for end in ends)
        return (high - low) / 2e-5
