"""The recipes from which any process builds a low-rank model's sampler."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stancorr.bridge.program import Program
from stancorr.geometry.low_rank import all_pairs
from stancorr.mcmc.scan import Clock, Info, Scan, State
from stancorr.mcmc.spheres.nuts import SphereNUTS
from stancorr.types import Array

from .point import Point, draw_prior
from .problem import Problem
from .stan_side import INTERNAL, stan_position
from .sweep import Sweep

HYPERPARAMETERS = ("amplitude", "length_scale", "effect_amplitude")
# A program's own variable of one of these names is stored as stan_<name>.
_RESERVED = ("mean", "sd")


class Recorder:
    """Turns the Stan program's variables into a draw, with its patterns matched to ``first``'s."""

    def __init__(self, problem: Problem, first: Point | None) -> None:
        self._problem, self._pairs = problem, all_pairs(problem.channels)
        self._filters = None
        if first is not None:
            scale = np.linalg.norm(np.linalg.inv(first.unmixing), axis=1)
            self._filters = first.unmixing[: problem.rank] * scale

    def __call__(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        problem = self._problem
        draw = {
            f"stan_{name}" if name in _RESERVED else name: value
            for name, value in variables.items()
            if name not in INTERNAL
        }
        draw["steady"] = draw["steady"][self._pairs]
        draw["sd"] = draw.pop("channel_sd").astype(np.float32)
        if self._filters is not None:
            from scipy.optimize import linear_sum_assignment

            overlap = self._filters @ draw["loading"].T
            rows, order = linear_sum_assignment(-np.abs(overlap))
            signs = np.where(overlap[rows, order] < 0, -1, 1)
            draw["loading"] = draw["loading"][order] * signs[:, None]
            draw["curve"] = draw["curve"][:, order]
            for name in draw.keys() & HYPERPARAMETERS:
                draw[name] = np.concatenate([draw[name][order], draw[name][problem.rank :]])
        return draw


def _digest(kind: str, problem: Problem, *others: str) -> str:
    digest = hashlib.sha256(repr((kind, *others)).encode())
    for name, value in problem.stan_data().items():
        digest.update(name.encode() + np.ascontiguousarray(value).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class SweepJob:
    """The shipped program's posterior, by blocks."""

    problem: Problem
    first: Point

    @property
    def fingerprint(self) -> str:
        """The start is left out: it follows from the rest, up to a machine's rounding."""
        return _digest("low rank sweep", self.problem)

    def build(self) -> Scan:
        sweep, recorder = Sweep(self.problem, self.first), Recorder(self.problem, self.first)

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            return recorder(self.first.unpacked(state.position).reported(self.problem))

        return Scan(sweep.start, [sweep], record)


@dataclass(frozen=True)
class PriorJob:
    """Independent draws from the shipped program's prior."""

    problem: Problem

    @property
    def fingerprint(self) -> str:
        return _digest("low rank prior", self.problem)

    def build(self) -> Scan:
        like, recorder = (
            draw_prior(self.problem, np.random.default_rng(0)),
            Recorder(self.problem, None),
        )

        def start(rng: np.random.Generator) -> State:
            point = draw_prior(self.problem, rng)
            return State(point.packed(), point.log_prior(), {})

        def redraw(state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
            return start(rng), {}

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            return recorder(like.unpacked(state.position).reported(self.problem))

        return Scan(start, [redraw], record)


@dataclass(frozen=True)
class ProgramJob:
    """Any edited program's posterior, by trajectories on Stan's own gradient."""

    problem: Problem
    first: Point
    program: Program
    data: Mapping[str, Any]
    backend: str

    @property
    def fingerprint(self) -> str:
        posterior = self.program.digest(self.problem.stan_data() | dict(self.data))
        return hashlib.sha256(f"low rank program {posterior} {self.backend}".encode()).hexdigest()

    def build(self) -> Scan:
        bound = self.program.bind(self.problem.stan_data() | dict(self.data), self.backend)
        position, recorder = stan_position(bound, self.first), Recorder(self.problem, self.first)
        index = np.arange(bound.size)
        spheres = [
            row
            for item in self.program.declarations("parameters")
            if "unit_vector" in item.type_text
            for row in index[bound.layout[item.name]].reshape(-1, bound.shapes[item.name][-1])
        ]
        for sphere in spheres:
            position[sphere] /= np.linalg.norm(position[sphere])
        free = np.setdiff1d(index, np.concatenate([index[:0], *spheres]))
        nuts = SphereNUTS(bound, bound.size, spheres, free, target_accept=0.9)

        def start(rng: np.random.Generator) -> State:
            return State(position, bound.log_density(position), nuts.start_tuning())

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            return recorder(bound.constrain(state.position, rng, everything=True))

        return Scan(start, [nuts], record)
