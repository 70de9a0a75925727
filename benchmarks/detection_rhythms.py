"""`detect` on coupling between rhythms, beside a cluster test of lagged coherence.

python -m benchmarks.detection_rhythms power false motor --motor MOTOR.npz
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np

import stancorr as sc
from benchmarks import mixed
from benchmarks.detection import LEVEL, Row, main, rate

# Channels, bands, lags and times that had no part in choosing the statistic.
HELD_OUT = [
    ("eeg", {"channel": "C3", "band": (14, 24), "lag": 50, "centre": 0.4, "width": 0.05}),
    ("eeg", {"channel": "O1", "band": (4, 8), "lag": -110, "centre": 0.45, "width": 0.12}),
    ("meg", {"channel": "MEG6", "band": (8, 22), "lag": 120, "centre": 0.45, "width": 0.1}),
    ("meg", {"channel": "MEG4", "band": (30, 60), "lag": -60, "centre": 0.65, "width": 0.04}),
]
SMOOTHINGS = (0, 0.02, 0.04, 0.08)


def race(name: str, change: str, sds: tuple, options: argparse.Namespace, **place: object) -> Row:
    p = []
    for seed in options.seeds:
        case = mixed.mixed(name, change, seed, eeg=options.motor, **place)
        test = sc.detect(
            case.recording, frequencies=case.band, measure="lagged", permutations=200, seed=seed
        )
        rivals = [mixed.cluster_test(case, seed, sd=sd, permutations=options.rival) for sd in sds]
        p.append([test.table["p"][0], *rivals])
    names = ["detect", *(f"cluster, sd {sd}" for sd in sds)]
    return dict(zip(names, map(rate, np.transpose(p) <= LEVEL), strict=True))


def power(options: argparse.Namespace) -> Iterator[Row]:
    for change in options.only or ("weak", "lagged"):
        for name, place in HELD_OUT:
            if name == "meg" or options.motor:
                found = race(name, change, SMOOTHINGS * bool(options.rival), options, **place)
                yield {"change": change} | place | found


def false(options: argparse.Namespace) -> Iterator[Row]:
    """Half of the runs are in EEG, if it is given."""
    nulls = {name: (name, (40, 40)) for name in ("null", "power", "power over coupling", "evoked")}
    noises = HELD_OUT[::2] if options.motor else HELD_OUT[2:]
    for title, (change, trials) in (nulls | {"20 v 80": ("steady", (20, 80))}).items():
        for half, (name, place) in enumerate(noises):
            part = argparse.Namespace(**vars(options) | {"seeds": options.seeds[half::2]})
            found = race(name, change, (0.04,) * bool(options.rival), part, trials=trials, **place)
            yield {"null": title, "noise": name} | found


def motor(options: argparse.Namespace) -> Iterator[Row]:
    """All 180 trials, in their four conditions, on 64 channels."""
    with np.load(options.motor) as file:
        recording = sc.Recording(file["y"], file["times"], file["channels"], file["conditions"])
    start = time.process_time()
    table = sc.detect(recording, frequencies=(8, 13), measure="lagged", seed=1).table
    seconds = round(time.process_time() - start)
    yield {"pairs": np.sum(table["p_familywise"] <= LEVEL), "CPU s": seconds}


if __name__ == "__main__":
    main(__doc__, power, false, motor)
