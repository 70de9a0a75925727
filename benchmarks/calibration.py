"""Are the bands honest? False differences on real data, and coverage and power on simulated data.

    python -m benchmarks.calibration [--data FOLDER]

The folder holds motor_eeg.npz, uci_eeg.npz, cueing_eeg.npz, arithmetic_eeg.npz and
semantic_fmri.npz, each with y (trials, time, channels) and, for EEG, conditions. Without it those
studies are left out. Every fit is one short chain.
"""

import warnings
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row
from examples import datasets
from stancorr.simulate import Simulation
from stancorr.types import Array

CHAIN: dict[str, Any] = {"chains": 1, "tune": 100, "draws": 300, "cores": 1, "progress": False}
SHORT = CHAIN | {"tune": 60, "draws": 150}
# The times that are kept of each file's trials.
FILES = {
    "motor_eeg": slice(320, 704, 3),
    "uci_eeg": slice(None, None, 2),
    "cueing_eeg": slice(128),
    "arithmetic_eeg": slice(128),
    "semantic_fmri": slice(128),
}
RAW = tuple(
    f"{name}-{trials}"
    for name in ("offsets", "gains", "meg", "blinks", *FILES)
    for trials in (10, 20)
)
SPLITS = ("meg-beta", "unequal-20", "unequal-10", "unequal-5")
COVERAGE = (
    *("independent", "ar-0.9", "20-40-hz", "missing", "gap"),
    *("single-1500", "single-300", "spikes", "spikes-student"),
)
SAMPLING_RATE = 1000  # The paper's recordings have this rate.
RUNS = dict.fromkeys(RAW, 100) | dict.fromkeys(SPLITS, 30) | dict.fromkeys(COVERAGE, 10)
RUNS |= {"planted": 30, "weights": 200}


def measure(study: str, runs: int, seed: int, weight: str | None, data: str | None = None) -> Row:
    model = partial(sc.DynamicModel, weight=weight)
    if study in RAW:
        return raw_halves(study, runs, seed, model, data)
    if study in COVERAGE:
        return coverage(study, runs, seed, model)
    if study == "planted":
        return planted(runs, seed, model)
    if study == "weights":
        return weights(runs, seed)
    recording = one_condition(study, seed)
    trials = int(study.removeprefix("unequal-")) if study.startswith("unequal") else 20
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ConvergenceWarning)
        check = sc.split_half(
            recording, seed=seed, splits=runs, trials=trials, model=model, **CHAIN
        )
    table = check.table.rename(columns={"weight_a": "weights", "ess_bulk": "ess"})
    return table[["cells", "pairs", "weights", "ess"]].to_dict("list")


def one_condition(study: str, seed: int) -> sc.Recording:
    if study.startswith("unequal"):
        # White noise, but each trial has its own steady correlation.
        rng = np.random.default_rng(seed)
        y, rho = rng.standard_normal((200, 200, 2)), rng.uniform(-0.3, 0.3, (200, 1))
        y[..., 1] = rho * y[..., 0] + np.sqrt(1 - rho**2) * y[..., 1]
        return sc.Recording(y)
    return datasets.meg().select(condition="left", channels=slice(4)).bandpass("beta")


def raw_halves(
    study: str, runs: int, seed: int, model: Any = sc.DynamicModel, data: str | None = None
) -> Row:
    """Compare at least ``runs`` pairs of samples of one population of unfiltered trials.

    Each deal takes four random channels and up to four samples that share no trial, and compares
    every two of them. A row is the mean over one deal, so that the rows are independent.
    """
    name, _, size = study.rpartition("-")
    whole = None if name in ("offsets", "gains") else _unfiltered(name, data)
    rows: list[Row] = []
    while sum(row["compared"] for row in rows) < runs:
        rng = np.random.default_rng([seed, len(rows)])
        if whole is None:
            y = on_offsets(rng, 2 * int(size), spread=0.4 * (name == "gains"))
        else:
            y = whole[rng.permutation(len(whole))][
                ..., np.sort(rng.permutation(whole.shape[2])[:4])
            ]
        with warnings.catch_warnings(action="ignore"):
            fits = [
                model(y[k * int(size) :][: int(size)]).sample(seed=seed + k, **SHORT)
                for k in range(min(len(y) // int(size), 4))
            ]
        tables = [sc.compare(*pair).difference() for pair in combinations(fits, 2)]
        rows.append(
            {
                "compared": len(tables),
                "cells": np.mean([(table.lower > 0) | (table.upper < 0) for table in tables]),
                "width": np.mean([table.upper - table.lower for table in tables]),
                "weights": fits[0].settings["weight"],
            }
        )
    return _by_column(rows)


def on_offsets(rng: np.random.Generator, trials: int, spread: float) -> Array:
    """AR(1) noise on heavy-tailed offsets four times its size, with a lognormal gain a trial."""
    noise = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((trials, 178, 4)), axis=1)[:, 50:]
    offsets = 4 * rng.standard_t(4, (trials, 1, 4)) / np.sqrt(2)
    gains = np.exp(spread * rng.standard_normal((trials, 1, 1)))
    return gains * (noise + offsets) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(4)).T


def _unfiltered(name: str, data: str | None) -> Array:
    """The trials of one condition, at about 128 times."""
    if name == "meg":
        return datasets.meg().select(condition="left").y[:, ::3]
    if name == "blinks":
        blinks = datasets.blinks()
        return blinks.y[blinks.conditions == blinks.conditions[0], ::4]
    with np.load(Path(str(data)) / f"{name}.npz") as file:
        y = file["y"][:, FILES[name]].astype(float)
        # The last condition of the UCI set has no flat channel and no repeated trial.
        return y[file["conditions"] == file["conditions"][-1]] if "conditions" in file else y


def coverage(study: str, runs: int, seed: int, model: Any = sc.DynamicModel) -> Row:
    """Fit Waves (4 channels, 20 trials of 300 points) under one kind of noise or missingness.

    "single-N" is one trial of N points with AR(1) noise of 0.7. "spikes" is Student-t noise with
    3 degrees of freedom, which "spikes-student" fits with that likelihood.
    """
    if study == "spikes-student":
        model = partial(model, likelihood="student-t")
    trials, length, noise = 20, 300, study
    if study.startswith("single"):
        trials, length, noise = 1, int(study.removeprefix("single-")), "ar-0.7"
    middle = slice(2 * length // 5, 3 * length // 5)
    rows = []
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        case = sc.simulate.waves("lfp", length=length, trials=trials, seed=int(rng.integers(2**32)))
        y = with_noise(case, noise, rng)
        if study == "missing":
            y[rng.random(y.shape) < 0.1] = np.nan
        elif study == "gap":
            y[:, middle] = np.nan
        fit = scores.sample(model(y, case.times).sample, seed=seed + run, **CHAIN)
        row = {"weights": fit.settings["weight"]}
        for name in ("mean", "sd", "corr"):
            draws, truth = fit.idata["posterior"][name].values, getattr(case, name)
            interval = scores.bands(draws)
            row[name] = scores.accuracy(interval, truth)["coverage"]
        stretch = scores.accuracy(interval[:, middle], truth[middle])
        row |= {
            "width": scores.accuracy(interval, truth)["width"],
            "rmse": scores.accuracy(interval, truth)["rmse"],
            "stretch": stretch["coverage"],
            "stretch_width": stretch["width"],
            "ess": scores.worst_mixing(draws)[0],
        }
        rows.append(row)
    return _by_column(rows)


def planted(runs: int, seed: int, model: Any = sc.DynamicModel) -> Row:
    """Raise one of three correlations by 0.4 over the middle third, under AR(1) noise of 0.5.

    It counts as found if the pair's simultaneous band lies above zero somewhere in that third.
    """
    times = np.arange(300) / SAMPLING_RATE
    steady = np.tile([0.1, 0.3, -0.2], (300, 1))
    raised = steady.copy()
    raised[100:200, 0] += 0.4
    rows = []
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        fits = []
        for corr in (raised, steady):
            y = with_noise(sc.simulate.from_curves(times, corr, trials=20, seed=rng), "ar-0.5", rng)
            fits.append(scores.sample(model(y, times).sample, seed=seed + run, **CHAIN))
        table = sc.compare(*fits).difference(simultaneous=True)
        bands = table.pivot(index="time", columns=["a", "b"])
        above, below = bands["lower"] > 0, bands["upper"] < 0
        inside = above["ch1", "ch0"].to_numpy()[100:200]
        rows.append(
            {
                "found": float(inside.any()),
                "share": inside.mean(),
                "others": (above | below)["ch2"].any().mean(),
                "weights": fits[0].settings["weight"],
            }
        )
    return _by_column(rows)


def weights(runs: int, seed: int) -> Row:
    """The weight alone, on independent Waves (2 channels, 200 points) and on real single series."""
    found = {}
    for trials in (1, 2, 10, 20):
        cases = (sc.simulate.waves("small", trials=trials, seed=seed + run) for run in range(runs))
        found[f"Waves, M = {trials}"] = [sc.DynamicModel(case.y).weight for case in cases]
    found["Daily returns"] = [sc.DynamicModel(datasets.stocks()).weight]
    found["fMRI"] = [sc.DynamicModel(datasets.fmri()).weight]
    return {"found": found}


def with_noise(case: Simulation, kind: str, rng: np.random.Generator) -> Array:
    """New trials around the case's curves, with noise filtered as ``kind`` says."""
    trials, length, channels = case.y.shape
    settling = 1000
    noise = rng.standard_normal((trials, settling + length, channels))
    if kind.startswith("ar-"):
        sections = signal.tf2sos([1, 0], [1, -float(kind.removeprefix("ar-"))])
    elif kind == "20-40-hz":
        sections = signal.butter(4, (20, 40), "bandpass", fs=SAMPLING_RATE, output="sos")
    else:
        sections = signal.tf2sos([1], [1])
    gain = np.linalg.norm(signal.sosfilt(sections, signal.unit_impulse(settling)))
    noise = signal.sosfilt(sections, noise, axis=1)[:, settling:] / gain
    if kind.startswith("spikes"):
        noise /= np.sqrt(rng.chisquare(3, (trials, length, 1)))  # The variance stays 1.

    matrices = np.tile(np.eye(channels), (length, 1, 1))
    rows, columns = np.tril_indices(channels, -1)
    matrices[:, rows, columns] = matrices[:, columns, rows] = case.corr
    return case.mean + case.sd * np.einsum("tij,mtj->mti", np.linalg.cholesky(matrices), noise)


def report(rows: list[Row], figures: Path) -> None:
    def lines(studies: tuple[str, ...], shares: list[str], numbers: list[str]) -> list[list[Any]]:
        return [
            [
                study,
                row["runs"],
                f"{np.median(row['weights']):.2g}" if row["weight"] else "none",
                *(_percent(row[name]) for name in shares),
                *(float(np.mean(row[name])) for name in numbers),
            ]
            for study in studies
            for row in harness.select(rows, study=study)
        ]

    harness.print_table(
        "False differences between samples of unfiltered trials",
        ["Data and trials", "Pairs of samples", "Weight", "Cells", "Width"],
        lines(RAW, ["cells"], ["width"]),
    )
    harness.print_table(
        "False differences between two random groups of one condition's trials",
        ["Data", "Splits", "Weight", "Cells", "Pairs", "Mean worst ESS"],
        lines(SPLITS, ["cells", "pairs"], ["ess"]),
    )
    harness.print_table(
        "Coverage of 95% bands (the stretch is the middle fifth)",
        [
            *("Case", "Runs", "Weight", "Correlation", "In the stretch", "Mean", "sd"),
            *("RMSE", "Width", "Width in the stretch", "Mean worst ESS"),
        ],
        lines(
            COVERAGE, ["corr", "stretch", "mean", "sd"], ["rmse", "width", "stretch_width", "ess"]
        ),
    )
    harness.print_table(
        "A planted difference, by simultaneous bands",
        ["Case", "Runs", "Weight", "Found", "Share of its length", "Other pairs flagged"],
        lines(("planted",), ["found", "share", "others"], []),
    )
    harness.print_table(
        "The weight",
        ["Data", "Data sets", "Mean", "Share above 0.95", "Lowest"],
        [
            [name, len(found), np.mean(found), f"{np.mean(np.array(found) > 0.95):.0%}", min(found)]
            for row in harness.select(rows, study="weights")
            for name, found in row["found"].items()
        ],
    )


def _percent(shares: list[float]) -> str:
    """The mean and its standard error."""
    error = f" ± {100 * np.std(shares, ddof=1) / len(shares) ** 0.5:.1f}" if len(shares) > 1 else ""
    return f"{100 * np.mean(shares):.1f}{error}%"


def _by_column(rows: list[Row]) -> Row:
    return {name: [row[name] for row in rows] for name in rows[0]}


def main() -> None:
    parser = harness.make_parser("calibration", __doc__)
    harness.add_choice(parser, "--studies", RUNS)
    parser.add_argument("--data", type=Path, help="the folder of npz files")
    parser.add_argument("--runs", type=int, help="splits or simulated data sets for each study")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--unweighted", action="store_true", help="fit with weight=None")
    options = parser.parse_args()
    studies = [s for s in options.studies if options.data or not s.startswith(tuple(FILES))]
    if not studies:
        parser.error("these studies need --data FOLDER")
    tasks = [
        harness.make_task(
            {"runs": options.runs or RUNS[study], "seed": options.seed}
            | ({"data": str(options.data.resolve())} if options.data else {}),
            study=study,
            weight=None if options.unweighted else "auto",
        )
        for study in studies
    ]
    harness.run_study(options, "benchmarks.calibration:measure", tasks, report)


if __name__ == "__main__":
    main()
