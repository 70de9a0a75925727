"""Studies with subjects: false findings, coverage, the gain from pooling, and the cost of size.

"subjects" is real MEG dealt out to two groups that do not differ. "known" is simulated from known
curves, and "separate" fits each of its subjects alone. "size" times iterations.
"""

import time
import tracemalloc
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stancorr as sc
from benchmarks import harness, planted, scores
from benchmarks.harness import Row, select
from stancorr.mcmc.scan import Clock

FORMULA = "condition + age + (1 + condition | subject)"
CONDITIONS = ("go", "stop")


class Study(NamedTuple):
    recording: sc.Recording
    population: np.ndarray  # (condition, time)
    subjects: np.ndarray  # (subject, condition, time)
    slope: np.ndarray  # (time,), for one year of age


def known_study(
    seed: int, *, subjects: int = 12, trials: int = 10, length: int = 50, spread: float = 0.15
) -> Study:
    """Two channels, and ``trials`` in each of two conditions.

    In Fisher's z, the population is a wave with a bump in "go", and age adds another wave. Each
    subject adds a level of sd ``spread`` and a wave, and half as much again between conditions.
    """
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, length)

    def wave(*shape: int) -> np.ndarray:
        frequency, phase = rng.uniform(0.5, 1.5, (*shape, 1)), rng.uniform(0, 7, (*shape, 1))
        return np.sin(2 * np.pi * frequency * times + phase)

    def own() -> np.ndarray:
        level, size = spread * rng.standard_normal((2, subjects, 1, 1))
        return level + size * wave(subjects, 1)

    bump = 0.3 * np.exp(-0.5 * ((times - 0.55) / 0.1) ** 2)
    population, by_year = 0.3 + 0.2 * wave() + np.outer([1, 0], bump), 0.005 + 0.005 * wave()
    age = rng.uniform(20, 60, subjects)
    z = population + (age - age.mean())[:, None, None] * by_year
    r = np.tanh(z + own() + np.array([[0.25], [-0.25]]) * own())
    a, b = rng.standard_normal((2, subjects * 2 * trials, length))
    each = np.repeat(r.reshape(-1, length), trials, axis=0)
    y = np.stack([a, each * a + np.sqrt(1 - each**2) * b], axis=-1)
    number = np.repeat(np.arange(subjects), 2 * trials)
    metadata = {"subject": [f"s{k:03}" for k in number], "age": age[number]}
    conditions = np.resize(np.repeat(CONDITIONS, trials), len(y))
    recording = sc.Recording(y, times, conditions=conditions, metadata=metadata)
    slope = by_year * np.mean(np.cosh(population) ** -2, axis=0)
    return Study(recording, np.tanh(population), r, slope)


def score(fit: Any, study: Study) -> Row:
    tables = {
        "population": fit.correlation().sort_values(["condition", "time"]),
        "subjects": fit.correlation(by="subject").sort_values(["subject", "condition", "time"]),
        "slope": fit.slope("age"),
    }
    return {
        f"{name}_{key}": value
        for name, table in tables.items()
        for key, value in scores.accuracy(
            table[["mean", "lower", "upper"]].to_numpy().T, getattr(study, name).ravel()
        ).items()
    }


def _known(seed: int, schedule: Row) -> Row:
    study = known_study(seed)
    model = sc.StudyModel(study.recording, FORMULA)
    return score(scores.sample(model.sample, seed=seed, **schedule), study)


def _separate(seed: int, schedule: Row) -> Row:
    """One subject of each study, fitted alone with its two conditions."""
    study = known_study(seed)
    recording, k = study.recording, seed % len(study.subjects)
    alone = recording.select(trials=recording.metadata["subject"] == f"s{k:03}")
    fit = scores.sample(sc.StudyModel(alone, "condition").sample, seed=seed, **schedule)
    mean = fit.correlation().sort_values(["condition", "time"])["mean"].to_numpy()
    return {"square": scores.rmse(mean, study.subjects[k].ravel()) ** 2}


def _subjects(seed: int, schedule: Row) -> Row:
    recording = planted.subjects("null", seed).recording.select(channels=slice(2))
    model = sc.StudyModel(recording, "group + (1 | subject)")
    fit = scores.sample(model.sample, seed=seed, **schedule)
    table = fit.contrast("group", "patient", "control").difference(simultaneous=True)
    return {
        "flagged": float(((table["lower"] > 0) | (table["upper"] < 0)).any()),
        "width": float((table["upper"] - table["lower"]).mean()),
    }


def _size(subjects: int) -> Row:
    """An iteration's CPU time after warm-up, and a chain's peak allocation."""
    model = sc.StudyModel(known_study(1, subjects=subjects).recording, FORMULA)
    job = model._model.core.job()
    scan, rng, row = job.build(), np.random.default_rng(1), {}
    state, tune = scan.start(rng), 60

    def advance(state: Any, first: int, count: int) -> Any:
        for iteration in range(first, first + count):
            state, _ = scan.transitions[0](state, rng, Clock(iteration, tune))
            scan.record(state, rng)
        return state

    state, began = advance(state, 0, tune), time.process_time()
    state = advance(state, tune, 100)
    row["ms"] = 10 * (time.process_time() - began)
    tracemalloc.start()
    scan = job.build()
    advance(state, tune + 100, 3)
    return row | {"mb": tracemalloc.get_traced_memory()[1] / 1e6}


def measure(case: str, runs: int, subjects: int | None = None, **schedule: Any) -> Row:
    if subjects:
        return _size(subjects)
    one = {"known": _known, "separate": _separate, "subjects": _subjects}[case]
    found = [one(seed, schedule) for seed in range(1, runs + 1)]
    return {key: float(np.mean([run[key] for run in found])) for key in found[0]}


def report(rows: list[Row], figures: Path) -> None:
    lines = [[row["runs"], row["flagged"], row["width"]] for row in select(rows, case="subjects")]
    harness.print_table("Two groups that do not differ", ["Runs", "Flagged", "Width"], lines)
    lines = [
        [name, row["runs"], *(row[f"{name}_{key}"] for key in ("rmse", "coverage", "width"))]
        for row in select(rows, case="known")
        for name in ("population", "subjects", "slope")
    ]
    for row in select(rows, case="separate"):
        lines.append(["subjects, fitted alone", row["runs"], row["square"] ** 0.5, None, None])
    harness.print_table("Known curves", ["Curve", "Runs", "RMSE", "Coverage", "Width"], lines)
    lines = [[row["subjects"], row["ms"], row["mb"]] for row in select(rows, case="size")]
    harness.print_table("One iteration", ["Subjects", "CPU ms", "Peak MB"], lines)


def main() -> None:
    parser = harness.make_parser("hierarchy", __doc__)
    harness.add_choice(parser, "--cases", ["subjects", "known", "separate", "size"])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--tune", type=int, default=100)
    parser.add_argument("--draws", type=int, default=300)
    options = parser.parse_args()
    settings = {"runs": options.runs, "tune": options.tune, "draws": options.draws, "chains": 1}
    tasks = [
        harness.make_task(settings, case=case, subjects=subjects)
        for case in options.cases
        for subjects in ((10, 100) if case == "size" else (None,))
    ]
    harness.run_study(options, "benchmarks.hierarchy:measure", tasks, report)


if __name__ == "__main__":
    main()
