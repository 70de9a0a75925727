"""One iteration of the sampler: each block of parameters in turn, given the others."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from stancorr.mcmc.scan import Clock, Info, State
from stancorr.mcmc.slices import slice_number
from stancorr.types import Array

from .curves import CurveBlock, Likelihood, families
from .hamiltonian import Trajectories
from .likelihood import Distances, Normal, information, log_density, of_all, subjects_of
from .point import LEAST_NU, NU_RATE, NU_SHAPE, RIDGE_RATE, RIDGE_SHAPE, Point
from .problem import Problem
from .sharing import move_patterns
from .unmixing import move_steady, rotate_patterns

# A weak pattern and its curve hold each other in place, and both are cheap to move.
_PATTERN_ROUNDS = 2


class Sweep:
    """A transition. ``first`` is the point near which every chain sets out."""

    def __init__(self, problem: Problem, first: Point) -> None:
        self.problem, self.first, self.subjects = problem, first, subjects_of(problem)
        moving = families(problem) if problem.sd_changes else ["patterns"]
        self._blocks = {name: CurveBlock(problem, name) for name in moving}

    def start(self, rng: np.random.Generator) -> State:
        return State(self.first.packed(), log_density(self.subjects, self.first), {})

    def __call__(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        problem, point = self.problem, self.first.unpacked(state.position)
        run, normals = Trajectories(state.tuning, rng, clock), []
        for subject in self.subjects:
            factors = None
            if problem.student_t:
                shape, rate = Distances(subject, point).gamma_parameters(point)
                factors = rng.standard_gamma(shape) / rate
            normals.append(Normal(subject, point, factors))
        self._move_sources(point, normals, run)
        if "own" in self._blocks:
            self._move("own", point, [normals[0].of_own_sds(point)], run)
        distances = [Distances(normal.subject, point, normal) for normal in normals]
        value = self._move_sizes(point, distances, run)
        return State(point.packed(), value + point.log_prior(problem), state.tuning), run.info

    def _move(self, name: str, point: Point, each: Sequence[Likelihood], run: Trajectories) -> None:
        unit = partial(information, self.problem, name, point)
        likelihood = of_all(self.subjects, each)
        point.curves[name] = self._blocks[name].move(point.curves[name], likelihood, unit, run)

    def _move_sources(self, point: Point, normals: Sequence[Normal], run: Trajectories) -> None:
        """The ridges, the steady matrices, the patterns and their curves."""
        problem = self.problem
        rates = RIDGE_RATE + (point.unmixing**2).sum(axis=1) / 2
        point.ridge = run.rng.gamma(RIDGE_SHAPE + (problem.channels + 1) / 2, 1 / rates)
        for turn in range(1 if problem.subjects else _PATTERN_ROUNDS):
            extra = np.empty((len(normals), problem.rank, *point.unmixing.shape[1:]))
            for s, normal in enumerate(normals):
                excess = np.expm1(-normal.subject.at_point(point)[1])
                pooled = normal.pooled(
                    excess if turn else np.hstack([excess, 0 * excess[:, :1] + 1])
                )
                extra[s] = pooled[: problem.rank]
                if not turn:
                    steady = pooled[-1] + np.diag(point.ridge[s])
                    point.unmixing[s] = move_steady(point, normal, steady, extra[s], run)
            if problem.subjects:
                move_patterns(point, normals, extra, run)
            else:
                point.unmixing[0] = rotate_patterns(point, normals[0], extra[0], run)
            self._move("patterns", point, [normal.of_patterns(point) for normal in normals], run)

    def _move_sizes(self, point: Point, distances: Sequence[Distances], run: Trajectories) -> float:
        """The common log sd, the overall scales and ν, which λ would hold almost still.

        Returns the log likelihood.
        """
        problem, rng = self.problem, run.rng
        if problem.sd_changes:
            self._move("common", point, [partial(each, nu=point.nu) for each in distances], run)
        commons = [subject.at_point(point)[2] for subject in self.subjects]

        def likelihood(nu: float) -> float:
            return sum(each(common, nu)[0] for each, common in zip(distances, commons, strict=True))

        def of_log_nu(shift: float) -> float:
            nu = point.nu * math.exp(shift)
            return NU_SHAPE * shift - NU_RATE * nu + likelihood(nu) if nu > LEAST_NU else -math.inf

        def of_scale(s: int, deviations: Array, shift: float) -> float:
            # W is divided by exp(shift) and the ridge multiplied by its square.
            value, grown = distances[s](commons[s] + shift, point.nu)[0], math.exp(2 * shift)
            value += 2 * RIDGE_SHAPE * problem.channels * shift
            value -= deviations.size * shift + np.vdot(deviations, deviations) / grown / 2
            return value - RIDGE_RATE * point.ridge[s].sum() * grown

        if problem.student_t:
            width = 3 / math.sqrt(1 + problem.weight * len(problem.y) / len(distances))
            apart = point.shared.deviations(point.unmixing) if problem.subjects else [np.zeros(0)]
            for s, deviations in enumerate(apart):
                shift = slice_number(partial(of_scale, s, deviations), width, rng)
                point.unmixing[s] *= math.exp(-shift)
                point.ridge[s] *= math.exp(2 * shift)
                commons[s] = commons[s] + shift
            point.nu *= math.exp(slice_number(of_log_nu, 4 * width, rng))
        return likelihood(point.nu)
