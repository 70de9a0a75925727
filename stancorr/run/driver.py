"""Run several chains of a job to the end, a segment at a time, and gather their draws."""

import threading
import time
from collections.abc import Callable, Generator
from concurrent import futures
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from stancorr.mcmc.scan import Job
from stancorr.types import Array

from .checkpoint import Checkpoint
from .options import Sampling
from .progress import deferred_interrupt, progress_bar
from .segment import Chain, Limits, Segment, advance, new_chains
from .workers import (
    as_executor,
    load_job,
    local_pool,
    run_segment,
    single_threaded_blas,
)

_SEGMENT_SECONDS = 1.0
# A large job lengthens the segments, so that sending it stays a small part of their cost.
_JOB_BYTES_PER_SECOND = 4e6
# Even quick chains take turns, so that all have draws to show when a run is interrupted.
_MIN_SEGMENTS = 8
_POLL_SECONDS = 0.2


class Run(NamedTuple):
    """Draws of shape (chain, draw, ...) and statistics of shape (chain, draw), after warm-up.

    ``cpu_seconds`` sums over the chains, warm-up included and building the job left out.
    """

    draws: dict[str, Array]
    stats: dict[str, Array]
    seed: int
    tune: int
    cpu_seconds: float
    wall_seconds: float
    interrupted: bool = False
    sampler: str = "stancorr"
    audit: dict[str, Any] | None = None
    process: dict[str, Any] | None = None  # (dimensions, values) of what lies behind the draws

    def recorded(self, record: Callable[[dict[str, Array]], dict[str, Array]]) -> "Run":
        """The same run, with ``record`` applied to each draw in turn, chain after chain."""
        shape, draws = self.stats["diverging"].shape, {}
        for index in np.ndindex(shape):
            for name, value in record({k: v[index] for k, v in self.draws.items()}).items():
                if name not in draws:
                    draws[name] = np.empty(shape + np.shape(value), np.asarray(value).dtype)
                draws[name][index] = value
        return self._replace(draws=draws)


def run_chains(
    job: Job, options: Sampling, watch: Callable[[Segment, bool], None] | None = None
) -> Run:
    """Sample ``job``. The draws depend on the job, the seed and the warm-up, and on nothing else.

    ``watch`` sees each segment before it is kept, and whether it is its chain's last.

    After Ctrl-C the result holds the draws that every chain has reached, and is marked
    ``interrupted``. If there are none yet, the KeyboardInterrupt goes on to the caller.
    """
    started = time.perf_counter()
    seed, chains, tune, draws = options.seed, options.chains, options.tune, options.draws
    executor = None if options.executor is None else as_executor(options.executor)
    trace = _Trace(new_chains(seed, chains), tune, draws)

    def keep(segment: Segment) -> None:
        if watch is not None:
            watch(segment, segment.chain.iteration == trace.length)
        trace.add(segment)

    with ExitStack() as stack:
        journal = None
        if options.checkpoint is not None:
            identity = {"seed": seed, "chains": chains, "tune": tune, "draws": draws}
            journal = Checkpoint(options.checkpoint, {"job": job.fingerprint, **identity})
            stack.callback(journal.close)
            for segment in journal.replay():
                keep(segment)
        stack.enter_context(single_threaded_blas())
        stop = stack.enter_context(deferred_interrupt())
        bar = stack.enter_context(
            progress_bar(options.progress, chains * trace.length, trace.iterations)
        )
        if executor is not None:
            segments = _run_on([executor] * chains, [], job, trace, stop)
        elif (processes := options.processes) > 1:
            # This process has everything loaded, so it samples while the others start.
            here = futures.ThreadPoolExecutor(1)
            stack.callback(here.shutdown, wait=False)
            workers = [local_pool(processes - 1)] * (processes - 1)
            segments = _run_on([here], workers, job, trace, stop)
        else:
            segments = _run_here(job, trace, stop)
        try:
            for segment in stack.enter_context(closing(segments)):
                keep(segment)
                if journal is not None:
                    journal.append(segment)
                if bar is not None:
                    bar.update(trace.iterations - bar.n)
        except KeyboardInterrupt:
            pass  # Whatever is in the trace is whole, and is returned below.
        except futures.BrokenExecutor as error:
            if not stop.is_set():
                error.add_note(
                    "A worker process died, most often for lack of memory. Try fewer cores; "
                    "with checkpoint=, the same call resumes where this one stopped."
                )
                raise
    return trace.result(seed, time.perf_counter() - started)


class _Trace:
    """The chains' latest states, and their draws in arrays that are allocated once."""

    def __init__(self, chains: list[Chain], tune: int, draws: int) -> None:
        self.chains, self.tune, self.length = chains, tune, tune + draws
        self.shape = (len(chains), draws)
        self.draws: dict[str, Array] = {}
        self.stats: dict[str, Array] = {}
        self.cpu_seconds = 0.0

    @property
    def iterations(self) -> int:
        return sum(chain.iteration for chain in self.chains)

    def unfinished(self) -> list[Chain]:
        """Those furthest behind come first, so that the chains stay level and end together."""
        waiting = [chain for chain in self.chains if chain.iteration < self.length]
        return sorted(waiting, key=lambda chain: chain.iteration)

    def limits(self, chain: Chain, seconds: float) -> Limits:
        stop = chain.iteration + -(-self.length // _MIN_SEGMENTS)
        return Limits(self.tune, min(stop, self.length), seconds)

    def add(self, segment: Segment) -> None:
        number, end = segment.chain.number, segment.chain.iteration - self.tune
        for name, values in segment.draws.items():
            if name not in self.draws:
                self.draws[name] = np.empty(self.shape + values.shape[1:], values.dtype)
            self.draws[name][number, end - len(values) : end] = values
        for name, values in segment.stats.items():
            if name not in self.stats:
                self.stats[name] = np.full(self.shape, np.nan)
            self.stats[name][number, end - len(values) : end] = values
        self.cpu_seconds += segment.cpu_seconds
        # Last, so that an interrupt above leaves the chain at draws that it really has.
        self.chains[number] = segment.chain

    def result(self, seed: int, wall_seconds: float) -> Run:
        kept = min(chain.iteration for chain in self.chains) - self.tune
        if kept < 1:
            raise KeyboardInterrupt("Interrupted during warm-up, before there were draws to keep.")
        draws = {name: values[:, :kept] for name, values in self.draws.items()}
        stats = {name: self.stats[name][:, :kept] for name in sorted(self.stats)}
        stats["diverging"] = stats["diverging"] > 0
        stats["n_steps"] = stats["n_steps"].astype(np.int64)
        interrupted = kept < self.shape[1]
        return Run(draws, stats, seed, self.tune, self.cpu_seconds, wall_seconds, interrupted)


def _run_here(job: Job, trace: _Trace, stop: threading.Event) -> Generator[Segment, None, None]:
    if not trace.unfinished():
        return
    scan = job.build()
    while (waiting := trace.unfinished()) and not stop.is_set():
        yield advance(scan, waiting[0], trace.limits(waiting[0], _SEGMENT_SECONDS))


def _run_on(
    ready: list[futures.Executor],
    starting: list[futures.Executor],
    job: Job,
    trace: _Trace,
    stop: threading.Event,
) -> Generator[Segment, None, None]:
    """Each entry of the lists runs one segment at a time, and no two run the same chain.

    Those that are ``starting`` get no chain until they have built the job, so none waits for them.
    """
    import cloudpickle

    if not trace.unfinished():
        return
    fingerprint, pickled = job.fingerprint, cloudpickle.dumps(job)
    seconds = max(_SEGMENT_SECONDS, len(pickled) / _JOB_BYTES_PER_SECOND)
    loading: dict[futures.Future[Any], futures.Executor]
    loading = {slot.submit(load_job, fingerprint, pickled): slot for slot in starting}
    running: dict[futures.Future[Any], tuple[futures.Executor, int]] = {}
    try:
        while (waiting := trace.unfinished()) and not stop.is_set():
            busy = {number for _, number in running.values()}
            for chain in [chain for chain in waiting if chain.number not in busy][: len(ready)]:
                slot, limits = ready.pop(0), trace.limits(chain, seconds)
                future = slot.submit(run_segment, fingerprint, pickled, chain, limits)
                running[future] = slot, chain.number
            pending = [*running, *loading]
            for future in futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
                ready.append(loading.pop(future) if future in loading else running.pop(future)[0])
                if (segment := future.result()) is not None:
                    yield segment
        # After Ctrl-C, segments under way are about to end, and are worth the short wait.
        for future in futures.wait(running, 2 * seconds).done:
            if not future.cancelled() and future.exception() is None:
                yield future.result()
    finally:
        for future in (*running, *loading):
            future.cancel()
