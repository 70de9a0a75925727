"""How long a run will take, and in how much memory, from a few of its iterations."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import psutil

from stancorr.mcmc.scan import Job

from .options import MOST_THINNING, Sampling
from .progress import duration
from .segment import Limits, advance, new_chains
from .workers import single_threaded_blas, usable_cores

# A short warm-up, and then blocks of draws. The median block is one that compiled no kernel.
_WARM_UP, _BLOCKS, _BLOCK = 30, 5, 6
_WARM_UP_SECONDS, _BLOCK_SECONDS = 4.0, 0.5


class Cost(NamedTuple):
    """Of one iteration on this machine as loaded now, and of the draw that it stores."""

    seconds: float
    size: int


class _MeasuredError(Exception):
    pass


def measure(sample: Callable[[Sampling], Any], options: Sampling) -> Cost:
    """Stop a model's ``sample`` when it has made its job, and try that out."""

    def rehearse(job: Job) -> None:
        with single_threaded_blas():
            raise _MeasuredError(_cost(job, options))

    try:
        sample(replace(options, instead=rehearse, cores=1))
    except _MeasuredError as done:
        return done.args[0]
    raise AssertionError("The model ran no chains.")


def _cost(job: Job, options: Sampling) -> Cost:
    scan, tune = job.build(), min(options.tune, _WARM_UP)
    chain = advance(scan, new_chains(options.seed, 1)[0], Limits(tune, 1, 0.0)).chain
    chain = advance(scan, chain, Limits(tune, tune, _WARM_UP_SECONDS)).chain
    paces, block = [], min(_BLOCK, math.ceil(options.draws / 10 / _BLOCKS))
    for _ in range(_BLOCKS):
        began, first = time.perf_counter(), chain.iteration
        chain, draws, *_ = advance(scan, chain, Limits(0, first + block, _BLOCK_SECONDS))
        paces.append((time.perf_counter() - began) / (chain.iteration - first))
    return Cost(statistics.median(paces), sum(values[0].nbytes for values in draws.values()))


def forecast(costs: Sequence[Cost], options: Sampling) -> str:
    """For models that share their workers. Each is taken to grow as large as this process."""
    chains, extended = options.chains, options.sequel is not None
    processes = usable_cores(options.cores, chains * len(costs))
    pace = chains * sum(cost.seconds for cost in costs) / processes
    stored = chains * options.draws * sum(cost.size for cost in costs)
    memory = stored * (1.5 if extended else 1) + processes * psutil.Process().memory_info().rss
    text = (
        f"Sampling should take about {duration(pace * (options.tune + options.draws))} on "
        f"{processes} core{'s' * (processes > 1)}, and {memory / 1e9:.1f} GB of memory. The draws "
        f"take {stored / 1e6:,.0f} MB on disk."
    )
    if extended:
        longest = pace * (options.tune + MOST_THINNING * options.draws)
        text += f" Chains that are slow to converge are extended, to {duration(longest)} at most."
    return text
