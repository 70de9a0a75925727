"""What `detect` finds, and how often it is wrong, beside MNE's cluster test on the same data.

python -m benchmarks.detection power held-out false study study-power series --eeg UCI.npz
python -m benchmarks.detection unequal dependent [--steady]
python -m benchmarks.detection motor --motor MOTOR.npz
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import lfilter

import stancorr as sc
from benchmarks import nulls, planted
from benchmarks.cases import add_eeg_option

LEVEL = 0.05
Row = dict[str, object]
Maker = Callable[[int], sc.Recording]
# Noise, channels, shape and centre that had no part in choosing the statistic.
HELD_OUT = [
    ("meg", (3, 7), "brief", 0.2),
    ("meg", (6, 2), "spike", 0.7),
    ("meg", (1, 9), "ramp", 0.4),
    ("meg", (5, 3), "twice", 0.6),
    ("beta", (7, 1), "decay", 0.3),
    ("beta", (2, 5), "biphasic", 0.7),
    ("beta", (9, 6), "step", 0.6),
    ("eeg", ("O2", "F4"), "boxcar", 0.3),
    ("eeg", ("C3", "PO8"), "decay", 0.65),
    ("eeg", ("F7", "CP2"), "slow", 0.75),
]


def rate(found: list[bool]) -> str:
    return f"{100 * np.mean(found):.1f}%"


def noises(options: argparse.Namespace) -> list[str]:
    return [name for name in planted.NOISES if name != "eeg" or options.eeg]


def race(make: Maker, formula: str, options: argparse.Namespace, **rival: bool) -> Row:
    """How often each test finds the planted pair, corrected over time."""
    ours, theirs = [], []
    for seed in options.seeds:
        recording = make(seed).select(channels=[0, 1])
        ours.append(sc.detect(recording, formula, seed=seed).table["p"][0] <= LEVEL)
        if options.rival:
            p = planted.cluster_test(recording, seed, permutations=options.rival, **rival)
            theirs.append(p[0] <= LEVEL)
    if not theirs:
        return {"detect": rate(ours)}
    lead = 100 * (np.array(ours, float) - theirs)
    error = lead.std() / np.sqrt(len(lead))
    return {
        "detect": rate(ours),
        "cluster": rate(theirs),
        "lead": f"{lead.mean():+.1f} ± {error:.1f}",
    }


def alarms(make: Maker, formula: str, options: argparse.Namespace) -> Row:
    """How often any pair is found, family-wise, for each term."""
    found: dict[str, list[bool]] = {}
    for seed in options.seeds:
        table = sc.detect(make(seed), formula, permutations=200, seed=seed).table
        for term, p in table.groupby("term", sort=False)["p_familywise"].min().items():
            found.setdefault(term, []).append(p <= LEVEL)
    return {term: rate(runs) for term, runs in found.items()}


def recordings(case: Callable[..., planted.Case], *first: str, **rest: object) -> Maker:
    return lambda seed: case(*first, seed, **rest).recording


def power(options: argparse.Namespace) -> Iterator[Row]:
    for name in noises(options):
        for shape in ("brief", "slow"):
            make = recordings(planted.planted, name, shape, eeg=options.eeg)
            yield {"noise": name, "shape": shape} | race(make, "condition", options)


def held_out(options: argparse.Namespace) -> Iterator[Row]:
    for name, channels, shape, centre in HELD_OUT:
        if name in noises(options):
            place = {"channels": channels, "centre": centre}
            make = recordings(planted.planted, name, shape, eeg=options.eeg, **place)
            yield {"noise": name, "shape": shape} | place | race(make, "condition", options)


def null(name: str, change: str, over_time: bool, eeg: str | None, seed: int) -> sc.Recording:
    """Real trials whose correlations do not differ, though ``change`` does.

    Real correlations may well change in time. For ``over_time``, each trial's residual is rolled
    by a random lag, which leaves no time special. The change is then made in every trial.
    """
    recording = planted.planted(name, "null", seed, eeg=eeg).recording
    source = planted.noise(name, None, eeg).y
    evoked, sd = source.mean(axis=0), source.std(axis=(0, 1))
    noise, length = recording.y - evoked, len(evoked)
    rng = np.random.default_rng([seed, 1])
    if over_time:
        noise = np.array([np.roll(trial, rng.integers(length), axis=0) for trial in noise])
    rows = slice(None) if over_time else slice(40)
    bump = planted.SHAPES["brief"][1](np.arange(length) / length - 0.55)[:, np.newaxis]
    if change == "evoked":
        noise[rows] += 2 * sd * bump * [1, 1, -1]
    elif change == "variance":
        noise[rows] *= [1.5, 1, 0.7] * (1 + bump * [2, 0, 1])
    y = evoked + noise
    if change == "gaps":  # A fifth of one channel in half of the trials, and short trials.
        for trial in y[rows][::2]:
            start = rng.integers(length)
            trial[start : start + length // 5, rng.integers(3)] = np.nan
        y[rows][1::4, -length // 4 :] = np.nan
    recording = replace(recording, y=y)
    return recording.select(trials=slice(30, None)) if change == "10 v 40" else recording


def false(options: argparse.Namespace) -> Iterator[Row]:
    for name in noises(options):
        for change in ("nothing", "evoked", "variance", "gaps", "10 v 40"):
            row: Row = {"noise": name, "what differs": change}
            make = partial(null, name, change, False, options.eeg)
            row |= alarms(make, "condition", options)
            if change != "10 v 40":
                row |= alarms(partial(null, name, change, True, options.eeg), "time", options)
            if options.rival and change == "variance":
                test = partial(planted.cluster_test, permutations=options.rival, pair=None)
                row["cluster"] = rate([test(make(s), s).min() <= LEVEL for s in options.seeds])
            yield row


def study(options: argparse.Namespace) -> Iterator[Row]:
    def with_age(seed: int) -> sc.Recording:
        recording = planted.subjects("null", seed).recording
        age = np.random.default_rng([seed, 1]).normal(np.repeat([45, 40], 6), 8)
        return replace(recording, metadata=recording.metadata.assign(age=np.repeat(age, 18)))

    for formula in ("group + (1 | subject)", "group * condition + age + (1 + condition | subject)"):
        yield {"null": formula} | alarms(with_age, formula, options)


def study_power(options: argparse.Namespace) -> Iterator[Row]:
    for name in ("meg", "beta"):
        make = recordings(planted.subjects, "slow", name=name)
        formula = "condition + (1 + condition | subject)"
        yield {"slow bump in": name} | race(make, formula, options, by_subject=True)


def designs(cases: dict[str, nulls.Case], options: argparse.Namespace) -> Iterator[Row]:
    """How often any pair is found family-wise, and how often there is a warning."""
    for name, make in cases.items():
        if options.only and not any(part in name for part in options.only):
            continue
        found, warned = [], []
        for seed in options.seeds:
            recording, formula = make(np.random.default_rng([seed, 1]))
            test = partial(sc.detect, recording, formula, permutations=200, seed=seed)
            with warnings.catch_warnings(record=True, action="always") as caught:
                table = test(steady=options.steady).table
            found.append(table["p_familywise"].min() <= LEVEL)
            warned.append(bool(caught))
        yield {"null": name, "found": rate(found), "warned": rate(warned)}


def unequal(options: argparse.Namespace) -> Iterator[Row]:
    return designs(nulls.UNEQUAL, options)


def dependent(options: argparse.Namespace) -> Iterator[Row]:
    return designs(nulls.DEPENDENT, options)


def one_series(kind: str, step: float, seed: int) -> sc.Recording:
    """600 times of three channels that correlate at 0.5; the first two by ``step`` more later."""
    rng = np.random.default_rng([seed, 1])
    y = rng.normal(size=(1, 900, 3)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    y[0, 600:, 1] = (0.5 + step) * y[0, 600:, 0] + np.sqrt((1 - (0.5 + step) ** 2) / 0.75) * (
        y[0, 600:, 1] - 0.5 * y[0, 600:, 0]
    )
    if kind == "autocorrelated":
        y = lfilter([1], [1, -0.9], y, axis=1)
    elif kind == "volatile":  # Student-t noise on clusters of volatility
        volatility = np.exp(lfilter([0.15], [1, -0.98], rng.normal(size=900)))
        y *= (volatility / np.sqrt(rng.chisquare(4, 900)))[:, np.newaxis]
    elif kind == "variance step":
        y[0, 500:, 0] *= 3
    recording = sc.Recording(y, np.arange(900) / 100)
    return (recording.bandpass((8, 13)) if kind == "band-passed" else recording).window(3)


def series(options: argparse.Namespace) -> Iterator[Row]:
    for kind in ("white", "autocorrelated", "band-passed", "volatile", "variance step"):
        wrong, right = (alarms(partial(one_series, kind, s), "time", options) for s in (0, -0.4))
        yield {"noise": kind, "false": wrong["time"], "step of 0.4 found": right["time"]}


def motor(options: argparse.Namespace) -> Iterator[Row]:
    """Fists against feet at 8 to 13 Hz, on all 64 channels."""
    with np.load(options.motor) as file:
        whole = sc.Recording(file["y"], file["times"], file["channels"], file["conditions"])
    recording = whole.select(condition=["fists", "feet"]).bandpass((8, 13))
    start = time.process_time()
    p = sc.detect(recording, "condition", seed=1).table["p_familywise"]
    yield {
        "test": "detect",
        "pairs": np.sum(p <= LEVEL),
        "CPU s": round(time.process_time() - start),
    }
    duration = np.ptp(recording.times)
    for sd in (0.075, 0.15, 0.3) if options.rival else ():
        step = round(sd / duration * len(recording.times))  # Its windows are one sd apart.
        p = planted.cluster_test(
            recording, 1, sd=sd / duration, step=step, permutations=options.rival, pair=None
        )
        yield {"test": f"cluster, sd {sd} s", "pairs": np.sum(p <= LEVEL)}


def main(about: str | None, *parts: Callable[[argparse.Namespace], Iterator[Row]]) -> None:
    named = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="+", choices=named)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument(
        "--rival", type=int, default=500, help="the rival test's permutations; 0 skips it"
    )
    parser.add_argument("--motor", help="an npz of the motor EEG: y, times, channels, conditions")
    parser.add_argument("--arithmetic", help="the same of PhysioNet's eegmat, with subject")
    parser.add_argument("--semantic", help="an npz of the semantic study's fMRI and regressors")
    parser.add_argument("--steady", action="store_true", help="for 'unequal' and 'dependent'")
    parser.add_argument("--only", nargs="+", help="of their cases, those with such words")
    add_eeg_option(parser)
    options = parser.parse_args()
    for part in options.parts:
        data = part.split("-")[0]
        if data in ("motor", "arithmetic", "semantic") and not getattr(options, data):
            parser.error(f"the part {part!r} needs --{data}")
    options.seeds = range(options.first_seed, options.first_seed + options.runs)
    for part in options.parts:
        print(f"## {part}")
        for row in named[part](options):
            print("; ".join(f"{name}: {value}" for name, value in row.items()), flush=True)


if __name__ == "__main__":
    main(__doc__, power, held_out, false, unequal, dependent, study, study_power, series, motor)
