"""Run several chains of a job to the end, a segment at a time, and gather their draws."""

import threading
import time
from collections.abc import Callable, Generator
from concurrent import futures
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np

from stancorr.mcmc.scan import Job
from stancorr.memory import require_memory
from stancorr.types import Array

from .checkpoint import Checkpoint
from .options import MOST_THINNING, Sampling, Sequel
from .progress import deferred_interrupt, showing
from .segment import Segment, advance, new_chains
from .trace import Trace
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
    thin: int = 1  # iterations for each draw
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

    ``watch`` sees each segment before it is kept, and whether it is its chain's last. If
    ``options.sequel`` holds an earlier run of the job, this one continues it to twice its length.

    After Ctrl-C the result holds the draws that every chain has reached, and is marked
    ``interrupted``. If there are none yet, the KeyboardInterrupt goes on to the caller.
    """
    if options.instead is not None:
        options.instead(job)
    started, sequel = time.perf_counter(), options.sequel
    seed, chains, tune, draws = options.seed, options.chains, options.tune, options.draws
    executor = None if options.executor is None else as_executor(options.executor)
    earlier = None if sequel is None else sequel.traces.pop(job.fingerprint, None)
    trace = earlier or Trace(new_chains(seed, chains), tune, draws)

    def see(segment: Segment) -> None:
        if watch is not None:
            watch(segment, segment.chain.iteration == trace.length)

    with ExitStack() as stack:
        journal = None
        if options.checkpoint is not None:
            identity = {"job": job.fingerprint, "seed": seed, "chains": chains, "tune": tune}
            journal = Checkpoint(
                options.checkpoint, identity | {"draws": None if sequel else draws}
            )
            stack.callback(journal.close)
            if earlier:
                journal.rewrite(trace)
            else:
                journal.restore(trace)
                for segment in trace.segments():
                    see(segment)
        stack.enter_context(single_threaded_blas())
        stop = stack.enter_context(deferred_interrupt())
        show = stack.enter_context(
            showing(options.progress, chains * trace.length, trace.iterations)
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
                see(segment)
                trace.add(segment)
                if journal is not None:
                    journal.append(segment)
                show(trace.iterations)
        except KeyboardInterrupt:
            pass  # Whatever is in the trace is whole, and is returned below.
        except futures.BrokenExecutor as error:
            if not stop.is_set():
                error.add_note(
                    "A worker process died, most often for lack of memory. Try fewer cores; "
                    "with checkpoint=, the same call resumes where this one stopped."
                )
                raise
    trace.wall_seconds += time.perf_counter() - started
    if sequel is not None:
        _leave_sequel(sequel, job.fingerprint, trace)
    seconds, interrupted = (sum(trace.cpu_seconds), trace.wall_seconds), bool(trace.unfinished())
    return Run(*trace.level(), seed, tune, *seconds, interrupted, thin=trace.thin)


def _leave_sequel(sequel: Sequel, fingerprint: str, trace: Trace) -> None:
    """Before a model labels the draws, which it may do in place."""
    if trace.thin < MOST_THINNING and not trace.unfinished():
        with suppress(MemoryError):
            require_memory(sum(x.nbytes for x in trace.draws.values()) / 2, "", "")
            sequel.traces[fingerprint] = trace.doubled()


def _run_here(job: Job, trace: Trace, stop: threading.Event) -> Generator[Segment, None, None]:
    if not trace.unfinished():
        return
    scan = job.build()
    while (waiting := trace.unfinished()) and not stop.is_set():
        yield advance(scan, waiting[0], trace.limits(waiting[0], _SEGMENT_SECONDS))


def _run_on(
    ready: list[futures.Executor],
    starting: list[futures.Executor],
    job: Job,
    trace: Trace,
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
