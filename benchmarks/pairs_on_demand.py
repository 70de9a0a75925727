"""Time and memory of results that are computed from a low-rank fit's parameters.

python -m benchmarks.pairs_on_demand [channels] [times]

The draws are made up, because only their number matters here.
"""

import sys
import time
import tracemalloc

import numpy as np

import stancorr as sc
from stancorr.results.fit import build_tree, pair_coords
from stancorr.results.low_rank_fit import low_rank_fit
from stancorr.run.driver import Run

SAMPLES, RANK = (4, 1000), 3


def made_up_fit(channels, times):
    rng, names = np.random.default_rng(1), [f"c{k}" for k in range(channels)]
    a, b = np.tril_indices(channels, -1)
    steady = rng.random((*SAMPLES, len(a)))
    steady /= channels
    posterior = {
        "steady": steady,
        "loading": rng.normal(0, 0.1 / np.sqrt(channels), (*SAMPLES, RANK, channels)),
        "curve": rng.normal(0, 0.3, (*SAMPLES, times, RANK)),
        "sd": 1 + rng.random((*SAMPLES, times, channels), np.float32),
    }
    dims = {"steady": ["pair"], "loading": ["pattern", "channel"], "curve": ["step", "pattern"]}
    tree = build_tree(
        Run({}, {}, 1, 300, 0.0, 0.0),
        posterior,
        dims=dims | {"sd": ["step", "channel"], "step_of_time": ["time"]},
        coords={"time": np.arange(times, dtype=float), "channel": names} | pair_coords(names, a, b),
        kind="low_rank",
        settings={},
        stan_source="",
        constant={"step_of_time": np.arange(times)},
    )
    return low_rank_fit(tree)


def main(channels=200, times=50):
    fit, pair = made_up_fit(channels, times), [("c0", "c1")]
    fit.sd(channels=["c0"])  # compiles the diagnostics
    every = 8 * np.prod(SAMPLES) * times * channels * (channels - 1) / 2
    print(f"Parameters {fit.idata.nbytes / 1e9:.2f} GB; every pair would take {every / 1e9:.0f} GB")
    calls = {
        "correlation(pairs=[one])": lambda: fit.correlation(pairs=pair),
        "partial_correlation(pairs=[one])": lambda: fit.partial_correlation(pairs=pair),
        "correlation_matrix(times=[one])": lambda: fit.correlation_matrix(times=[0]),
        "correlation_matrix()": fit.correlation_matrix,
        "diagnostics()": fit.diagnostics,
        "compare(), all pairs": lambda: sc.compare(fit, fit),
    }
    for name, call in calls.items():
        tracemalloc.start()
        start = time.process_time()
        call()
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{name:34}{seconds:7.1f} CPU s{peak / 1e6:7.0f} MB more")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
