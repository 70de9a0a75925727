"""The recipe from which any process builds a low-rank model's sampler."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stancorr.bridge.program import BoundProgram, Program
from stancorr.mcmc.scan import Clock, Info, Scan, State, Transition
from stancorr.mcmc.spheres.nuts import SphereNUTS
from stancorr.types import Array

from .point import Point, draw_prior
from .problem import Problem
from .recorder import Recorder
from .stan_side import stan_position
from .sweep import Sweep

Moves = Literal["blocks", "prior", "gradient"]


@dataclass(frozen=True)
class LowRankJob:
    """Our blocks, independent draws from the prior, or trajectories on Stan's own gradient.

    ``data`` are what the program needs beside the problem's. Stan computes each draw's variables,
    unless ``own_outputs`` says that ours are the same.
    """

    moves: Moves
    problem: Problem
    first: Point
    recorder: Recorder
    program: Program
    data: Mapping[str, Any]
    backend: str
    own_outputs: bool

    @property
    def fingerprint(self) -> str:
        """The start is left out: it follows from the rest, up to a machine's rounding."""
        digest = hashlib.sha256(f"rank {self.moves} {self.backend} {self.program.source}".encode())
        for value in self.program.check(self.problem.stan_data() | dict(self.data)).values():
            digest.update(np.ascontiguousarray(value).tobytes())
        return digest.hexdigest()

    def build(self) -> Scan:
        problem, first, bound = self.problem, self.first, None
        if not self.own_outputs:
            bound = self.program.bind(problem.stan_data() | dict(self.data), self.backend)

        def drawn(rng: np.random.Generator) -> State:
            point = draw_prior(problem, rng)
            return State(point.packed(), point.log_prior(problem), {})

        def redraw(state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
            return drawn(rng), {}

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            position = state.position
            if bound is None:
                variables = first.unpacked(position).reported(problem)
            else:
                if self.moves != "gradient":
                    position = stan_position(bound, problem, first.unpacked(position))
                variables = bound.constrain(position, rng, everything=True)
            return self.recorder(variables, int(state.tuning["iteration"]), rng)

        move: Transition
        if self.moves == "prior":
            return Scan(drawn, [redraw, _count], record)
        if self.moves == "blocks":
            move = Sweep(problem, first)
            return Scan(move.start, [move, _count], record)
        assert bound is not None
        position = stan_position(bound, problem, first)
        move = _nuts(bound, position)
        start = State(position, bound.log_density(position), {})
        return Scan(lambda _: start._replace(tuning=move.start_tuning()), [move, _count], record)


def _count(state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
    state.tuning["iteration"] = np.array(clock.iteration)
    return state, {}


def _nuts(bound: BoundProgram, position: Array) -> SphereNUTS:
    """Unit vectors stay on their spheres, where this puts those of ``position``."""
    index = np.arange(bound.size)
    spheres = [
        row
        for item in bound.program.declarations("parameters")
        if "unit_vector" in item.type_text
        for row in index[bound.layout[item.name]].reshape(-1, bound.shapes[item.name][-1])
    ]
    for sphere in spheres:
        position[sphere] /= np.linalg.norm(position[sphere])
    free = np.setdiff1d(index, np.concatenate([index[:0], *spheres]))
    return SphereNUTS(bound, bound.size, spheres, free, target_accept=0.9)
