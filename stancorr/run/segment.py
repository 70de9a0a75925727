"""A stretch of one chain, as a pure function of the chain's state.

The state includes the random generator's, so where a chain is cut, and which process runs each
piece, has no effect on its draws.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from stancorr.mcmc.scan import Clock, Info, Scan, State
from stancorr.types import Array

# A segment's draws travel in one message and are briefly held twice.
_MAX_BYTES = 32 * 2**20


class Chain(NamedTuple):
    """A chain after ``iteration`` iterations. ``state`` is None until it has a starting point."""

    number: int
    iteration: int
    rng_state: dict[str, Any]
    state: State | None


class Limits(NamedTuple):
    """A segment ends at iteration ``stop`` or after ``seconds``, whichever comes first.

    After ``tune`` iterations, it keeps the last draw of every ``thin``.
    """

    tune: int
    stop: int
    seconds: float
    thin: int = 1


class Segment(NamedTuple):
    """Where a chain now stands, and the draws (draw, ...) and statistics that end there."""

    chain: Chain
    draws: dict[str, Array]
    stats: dict[str, Array]
    cpu_seconds: float


def new_chains(seed: int, count: int) -> list[Chain]:
    """Chains with independent streams. Chain k's stream does not depend on ``count``."""
    streams = np.random.SeedSequence(seed).spawn(count)
    return [Chain(k, 0, dict(np.random.PCG64(s).state), None) for k, s in enumerate(streams)]


def advance(scan: Scan, chain: Chain, limits: Limits) -> Segment:
    """Run at least one iteration. ``chain`` is left as it was, so a lost segment can be rerun."""
    cpu_start = time.thread_time()
    bits: Any = np.random.PCG64(0)
    bits.state = chain.rng_state
    rng = np.random.Generator(bits)
    state = _copy(scan.start(rng) if chain.state is None else chain.state)
    tune, stop, seconds, thin = limits
    deadline = time.monotonic() + seconds
    iteration, kept = chain.iteration, 0
    draws: dict[str, Array] = {}
    reports: list[Info] = []
    while iteration < stop:
        clock = Clock(iteration, tune)
        report = {"n_steps": 0.0, "diverging": 0.0}
        for transition in scan.transitions:
            state, info = transition(state, rng, clock)
            if info:
                steps, diverging = report["n_steps"], report["diverging"]
                report.update(info)
                report["n_steps"] = steps + info.get("n_steps", 0)
                report["diverging"] = diverging or report["diverging"]
        if iteration >= tune:
            # Recording may use random numbers, and thinning must not change the chain.
            draw = scan.record(state, rng)
            if not reports:
                draws, room = _allocate(draw, -(-(stop - iteration) // thin))
                stop = min(stop, iteration + room * thin)
            if (iteration + 1 - tune) % thin == 0:
                for name, values in draws.items():
                    values[kept] = draw[name]
                kept += 1
            report["lp"] = state.log_density
            reports.append(report)
        iteration += 1
        if time.monotonic() >= deadline:
            break
    return Segment(
        Chain(chain.number, iteration, bits.state, _copy(state)),
        {name: values[:kept] for name, values in draws.items()},
        _columns(reports),
        time.thread_time() - cpu_start,
    )


def _copy(state: State) -> State:
    tuning = {name: np.array(values) for name, values in state.tuning.items()}
    return State(np.array(state.position), float(state.log_density), tuning)


def _allocate(draw: dict[str, Array], wanted: int) -> tuple[dict[str, Array], int]:
    arrays = {name: np.asarray(value) for name, value in draw.items()}
    draw_bytes = sum(array.nbytes for array in arrays.values())
    room = max(1, min(wanted, _MAX_BYTES // max(draw_bytes, 1)))
    return {name: np.empty((room, *a.shape), a.dtype) for name, a in arrays.items()}, room


def _columns(reports: list[Info]) -> dict[str, Array]:
    """One array per statistic, with NaN where an iteration did not report it."""
    names = set().union(*reports)
    return {name: np.array([r.get(name, np.nan) for r in reports], dtype=float) for name in names}
