"""One iteration of the sampler: each block of parameters in turn, given the others."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stancorr.mcmc.adaptation import start_step_size
from stancorr.mcmc.scan import Clock, Info, State
from stancorr.mcmc.slices import slice_coordinate
from stancorr.types import Array

from .curves import move_curves
from .gaps import Gaps
from .hamiltonian import Trajectories
from .likelihood import Distances, Normal, log_density, own_information
from .point import LEAST_NU, NU_RATE, NU_SHAPE, RIDGE_RATE, RIDGE_SHAPE, Point
from .problem import Problem
from .unmixing import GapsAt, move_rows, rotate_patterns

# A weak pattern and its curve hold each other in place, and both are cheap to move.
_PATTERN_ROUNDS = 3


class Sweep:
    """A transition. ``first`` is the point from which every chain sets out."""

    def __init__(self, problem: Problem, first: Point) -> None:
        self.problem, self.first, self.gaps = problem, first, Gaps(problem)
        self._normal = (
            None if problem.student_t else Normal(problem, self.gaps, np.ones(len(problem.y)))
        )
        self._covariance = np.linalg.inv(first.unmixing.T @ first.unmixing)

    def start(self, rng: np.random.Generator) -> State:
        first, problem = self.first, self.problem
        curves = {"patterns": first.patterns, "common": first.common, "own": first.own}
        tuning = {f"{name}_step": start_step_size(0.3) for name in ("steady", "rotation", *curves)}
        for name, part in curves.items():
            tuning[f"{name}_reference"] = part.coefficients(problem)
            tuning[f"{name}_tilt"] = np.zeros_like(part.hyper)
            tuning[f"{name}_roots"] = np.tile(0.1 * np.eye(3), (len(part.hyper), 1, 1))
        return State(first.packed(), log_density(problem, first), tuning)

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        problem, point = self.problem, self.first.unpacked(state.position)
        run = Trajectories(state.tuning, rng, clock)
        normal = self._normal or self._draw_factors(point, rng)
        self._move_sources(point, normal, run)
        quadratic = normal.quadratic(point)
        if problem.sd_changes:
            unit = own_information(point, self._covariance)
            likelihood = normal.of_own_sds(point, quadratic)
            point.own = move_curves("own", point.own, problem, likelihood, unit, run)
        value = self._move_sizes(point, Distances(problem, self.gaps, point, quadratic), run)
        return State(point.packed(), value + point.log_prior(), state.tuning), run.info

    def _draw_factors(self, point: Point, rng: np.random.Generator) -> Normal:
        problem = self.problem
        common = point.common.values(problem) * problem.sd_changes
        shape, rate = Distances(problem, self.gaps, point).gamma_parameters(common, point.nu)
        return Normal(problem, self.gaps, rng.standard_gamma(shape) / rate)

    def _move_sources(self, point: Point, normal: Normal, run: Trajectories) -> None:
        """The ridge, the steady matrix, the patterns and their curves."""
        problem, log_sd = self.problem, point.log_sd(self.problem)
        scaled = normal.scatter.scaled(np.exp(-log_sd)) if problem.sd_changes else normal.scatter
        rates = RIDGE_RATE + (point.unmixing**2).sum(axis=0) / 2
        point.ridge = run.rng.gamma(RIDGE_SHAPE + (problem.channels + 1) / 2, 1 / rates)
        for turn in range(_PATTERN_ROUNDS):
            curves = point.patterns.values(problem)
            excess = np.expm1(-curves)
            gaps: GapsAt = None
            if self.gaps:
                gaps = partial(normal.gap_terms, excess=excess, log_sd=log_sd)
            factors = excess if turn else np.column_stack([excess, np.ones(problem.places)])
            pooled = scaled.pooled(problem.weight * factors)
            extra = pooled[: problem.rank]
            if not turn:
                steady = pooled[-1] + np.diag(point.ridge)
                point.unmixing = move_rows(point.unmixing, problem, steady, extra, gaps, run)
            point.unmixing = rotate_patterns(point.unmixing, problem, curves, extra, gaps, run)
            likelihood, unit = normal.of_patterns(point, scaled, log_sd), np.full(problem.rank, 0.5)
            point.patterns = move_curves("patterns", point.patterns, problem, likelihood, unit, run)

    def _move_sizes(self, point: Point, distances: Distances, run: Trajectories) -> float:
        """The common log sd, the overall scale and ν, which λ would hold almost still.

        Returns the log likelihood.
        """
        problem, rng = self.problem, run.rng
        if problem.sd_changes:
            likelihood, unit = partial(distances, nu=point.nu), distances.information(point.nu)
            point.common = move_curves("common", point.common, problem, likelihood, unit, run)
        common = point.common.values(problem) * problem.sd_changes
        if problem.student_t:
            width = 3 / math.sqrt(1 + problem.weight * len(problem.y))

            def of_shift(shift: float) -> float:
                # W is divided by exp(shift) and the ridge multiplied by its square.
                prior = 2 * RIDGE_SHAPE * problem.channels * shift
                prior -= RIDGE_RATE * point.ridge.sum() * math.exp(2 * shift)
                return prior + distances(common + shift, point.nu)[0]

            def of_log_nu(log_nu: float) -> float:
                nu = math.exp(log_nu)
                prior = NU_SHAPE * log_nu - NU_RATE * nu
                return prior + distances(common, nu)[0] if nu > LEAST_NU else -math.inf

            shift = _slice(of_shift, 0.0, width, rng)
            point.unmixing = point.unmixing * math.exp(-shift)
            point.ridge, common = point.ridge * math.exp(2 * shift), common + shift
            point.nu = math.exp(_slice(of_log_nu, math.log(point.nu), 4 * width, rng))
        return distances(common, point.nu)[0]


class _Line:
    """A density of one number, for the slice sampler."""

    def __init__(self, function: Callable[[float], float]) -> None:
        self._function = function

    def log_density(self, position: Array) -> float:
        return self._function(position[0])


def _slice(
    function: Callable[[float], float], start: float, width: float, rng: np.random.Generator
) -> float:
    state = State(np.array([start]), function(start), {})
    line = _Line(function)
    return float(slice_coordinate(line, state, 0, width, rng).position[0])  # type: ignore[arg-type]
