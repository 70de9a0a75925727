"""What the driver and the convergence check cost, apart from any model.

Run with ``python -m benchmarks.overheads``.
"""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from stancorr.mcmc.scan import Scan, State
from stancorr.results.mixing import ess_and_r_hat
from stancorr.run.driver import run_chains


class IdleJob:
    """Two transitions that do nothing but report, and a draw of ``size`` numbers."""

    fingerprint = "idle"

    def __init__(self, size: int) -> None:
        self.size = size

    def build(self) -> Scan:
        info = {"acceptance_rate": 1.0, "n_steps": 1.0, "diverging": 0.0}
        return Scan(
            lambda rng: State(np.ones(self.size), 0.0, {}),
            [lambda state, rng, clock: (state, info)] * 2,
            lambda state, rng: {"x": state.position},
        )


def sample(size: int, draws: int) -> Any:
    return run_chains(IdleJob(size), seed=1, chains=4, tune=0, draws=draws, cores=1, progress=False)


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    sample(10, 10)
    print(f"Driver: {cpu_seconds(lambda: sample(10, 50_000)) / 200_000 * 1e6:.1f} µs an iteration")
    tracemalloc.start()
    held = sample(20_000, 1000).draws["x"].nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"Driver: peak memory {peak / held:.2f} times the {held / 1e6:.0f} MB of draws")

    draws = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=(4, 1000, 20_000)), axis=1)
    some, axes = draws[..., :200], {"chain_axis": 0, "draw_axis": 1}
    ess_and_r_hat(some)
    ours = cpu_seconds(lambda: ess_and_r_hat(draws))
    theirs = cpu_seconds(lambda: (array_stats.ess(some, **axes), array_stats.rhat(some, **axes)))
    ratio = theirs / 200 / (ours / 20_000)
    print(f"R-hat and ESS of 20,000 cells × 4,000 draws: {ours:.1f} s, {ratio:.0f}× ArviZ's speed")


if __name__ == "__main__":
    main()
