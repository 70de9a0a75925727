"""A Stan density on spheres, with all that a chain on it needs, for either sampler."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import BoundProgram, Program, StanError, unpack
from stancorr.geometry.spheres import index_sets, normalise
from stancorr.mcmc.scan import Scan, State, Transition
from stancorr.mcmc.spheres.geodesic_slice import GreatCircleSlices
from stancorr.mcmc.spheres.nuts import SphereNUTS
from stancorr.mcmc.spheres.paper_hmc import STOPPING_RULES, SphericalHMC
from stancorr.mcmc.spheres.quarter_turns import QuarterTurns
from stancorr.mcmc.spheres.reflections import Reflections
from stancorr.memory import require_memory
from stancorr.run.driver import Run, run_chains
from stancorr.run.options import Nuts, Sampling
from stancorr.types import Array

from .embedding import PREFIX, Embedding

_START_ATTEMPTS = 100


class Start(NamedTuple):
    """Chains start within ``spread`` of ``centre``, coordinate by coordinate, on the spheres."""

    centre: Array
    spread: Array


class Jumps(NamedTuple):
    """Moves between modes: the sets of coordinates to reflect, and the tries in an iteration."""

    sets: list[Array]
    reflections: int
    slices: int


@dataclass(frozen=True)
class SphereJob:
    """The driver's recipe for a scan. A draw is the entries ``columns`` of Stan's output."""

    program: Program
    data: dict[str, Array]
    backend: str
    spheres: list[Array]
    start: Start
    jumps: Jumps
    columns: Array
    near_normal: bool
    stopping: str | None = None
    target_accept: float = 0.8

    @property
    def fingerprint(self) -> str:
        options = (
            self.backend,
            *self.jumps[1:],
            self.near_normal,
            self.stopping,
            self.target_accept,
        )
        digest = hashlib.sha256(f"{self.program.digest(self.data)} {options}".encode())
        for array in (*index_sets(self.jumps.sets), *self.start, self.columns):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def first_position(self, bound: BoundProgram, rng: np.random.Generator) -> Array:
        """A random point where density and gradient are finite."""
        spheres, gradient = index_sets(self.spheres), np.empty(bound.size)
        for _ in range(_START_ATTEMPTS):
            position = self.start.centre + self.start.spread * rng.uniform(-1, 1, bound.size)
            normalise(position, *spheres)
            if bound.gradient(position, gradient) > -math.inf and np.isfinite(gradient).all():
                return position
        raise StanError(
            f"The density is not finite at any of {_START_ATTEMPTS} starting points. "
            f"{bound.explain(position)}"
        )

    def build(self) -> Scan:
        bound = self.program.bind(self.data, self.backend)
        free = np.setdiff1d(np.arange(bound.size), np.concatenate(self.spheres))
        accept = self.target_accept
        moves: list[SphereNUTS | QuarterTurns | SphericalHMC] = []
        if self.stopping is None or free.size:
            joint = [] if self.stopping else self.spheres
            nuts = SphereNUTS(bound, bound.size, joint, free, target_accept=accept)
            moves.append(QuarterTurns(nuts) if self.near_normal and joint else nuts)
        if self.stopping:
            moves.append(
                SphericalHMC(bound, self.spheres, stopping=self.stopping, target_accept=accept)
            )
        jumps: list[Transition] = []
        if self.jumps.sets:
            jumps.append(Reflections(bound, self.jumps.sets, self.jumps.reflections))
        if self.jumps.slices:
            jumps.append(GreatCircleSlices(bound, self.spheres, self.jumps.slices))

        def start(rng: np.random.Generator) -> State:
            position = self.first_position(bound, rng)
            tuning = {key: value for move in moves for key, value in move.start_tuning().items()}
            return State(position, bound.log_density(position), tuning)

        def record(state: State, rng: np.random.Generator) -> dict[str, Array]:
            return {"values": bound.constrain_flat(state.position, rng, True)[self.columns]}

        return Scan(start, [*moves, *jumps], record)


class Target:
    """Runs either sampler on an embedded program. Results leave out the variables in ``hide``."""

    def __init__(
        self,
        embedding: Embedding,
        bound: BoundProgram,
        backend: str,
        *,
        start: Start,
        jumps: Jumps,
        near_normal: bool = False,
        hide: Sequence[str] = (),
    ) -> None:
        self.embedding = embedding
        self.shapes = _visible(bound.shapes, embedding.program.parameter_names, hide)
        count = sum(map(math.prod, bound.shapes.values()))
        places = unpack(np.arange(count), bound.shapes)
        self.job = SphereJob(
            bound.program,
            bound.data,
            backend,
            [row for sphere in embedding.spheres for row in sphere.indices(bound)],
            start,
            jumps,
            np.concatenate([places[name].ravel(order="F") for name in self.shapes]),
            near_normal,
        )
        self.job.first_position(bound, np.random.default_rng(0))

    def sample(self, options: Sampling, stopping: str | None, target_accept: float) -> Run:
        if stopping is not None and stopping not in STOPPING_RULES:
            raise ValueError(f"stopping must be None or one of {STOPPING_RULES}, not {stopping!r}.")
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        count = options.chains * options.draws
        require_memory(8 * count * len(self.job.columns), "This fit", "Use fewer draws or chains.")
        run = run_chains(replace(self.job, stopping=stopping, target_accept=target_accept), options)
        return run._replace(
            draws=unpack(run.draws["values"], self.shapes),
            sampler=f"{run.sampler} ({stopping})" if stopping else run.sampler,
        )

    def sample_nuts(self, options: Nuts) -> Run:
        # Both rewritten programs have the same parameters, so a start suits either.
        bound, rng = self.job.program.bind(self.job.data), np.random.default_rng(options.seed)
        inits = np.array([self.job.first_position(bound, rng) for _ in range(options.chains)])
        program = self.embedding.rewrite(unconstrained=True)
        return run_nuts(program, self.job.data, inits=inits, keep=[*self.shapes], **vars(options))


def _visible(
    shapes: Mapping[str, tuple[int, ...]], first: Sequence[str], hide: Sequence[str]
) -> dict[str, tuple[int, ...]]:
    """The user's variables that hold something, those in ``first`` at the front."""
    return {
        name: shapes[name]
        for name in (*first, *shapes)
        if name not in hide and not name.startswith(PREFIX) and all(shapes[name])
    }
