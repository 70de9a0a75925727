"""Steady studies: a whole cap against paired means, and task fMRI against a gPPI regression.

    python -m benchmarks.steady --data FOLDER

The folder holds arithmetic_eeg.npz (y, times, channels, conditions, subject) and semantic_fmri.npz
(y, regressors, regressor_names, confounds). Studies of many runs use one short chain a fit.
"""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import stancorr as sc
from benchmarks import harness
from benchmarks.harness import Row
from stancorr.types import Array

SHORT: dict[str, Any] = {"chains": 1, "tune": 30, "draws": 200, "cores": 1, "progress": False}
PAIRED = "condition + (1 + condition | subject)"
TASK = "words + (1 + words | subject)"
RUNS = {"cap": 1, "cap-alpha": 1, "fmri": 1, "shared": 30, "planted": 30}
PLANTED = 0.03  # in correlation, for one sd of the regressor


def measure(study: str, runs: int, seed: int, data: str) -> Row:
    warnings.simplefilter("ignore")
    if study.startswith("cap"):
        with np.load(Path(data) / "arithmetic_eeg.npz") as file:
            parts = (file[key] for key in ("y", "times", "channels", "conditions"))
            recording = sc.Recording(*parts, metadata={"subject": file["subject"]})
        recording = recording if study == "cap" else recording.bandpass((8, 13))
        return cap(recording, seed)
    with np.load(Path(data) / "semantic_fmri.npz") as file:
        column = [name.lower() for name in file["regressor_names"]].index("words")
        y, words, confounds = file["y"], file["regressors"][..., column], file["confounds"]
        others = np.delete(file["regressors"], column, axis=2)
    if study == "fmri":
        confounds = np.broadcast_to(confounds, (*y.shape[:2], confounds.shape[-1]))
        fit = task_model(y, words, np.concatenate([confounds, others], axis=2)).sample(
            seed=seed, cores=1
        )
        table = fit.slope("words")
        return {
            "converged": fit.converged,
            "findings": int(_clear(table).sum()),
            "pairs": len(table),
        }
    return modulation(y.astype(float), words, PLANTED * (study == "planted"), runs, seed)


def cap(recording: sc.Recording, seed: int) -> Row:
    """The fit at the defaults against the mean of each subject's difference in correlation."""
    started, levels = time.process_time(), np.unique(recording.conditions)
    fit = sc.StudyModel(recording, PAIRED, corr="steady").sample(seed=seed, cores=1, progress=False)
    seconds, table = time.process_time() - started, fit.contrast("condition", *levels).difference()
    own = np.diff(_correlations(recording)[:, ::-1], axis=1)[:, 0]
    error = stats.sem(own)
    backwards = recording.select(channels=list(recording.channels[::-1]))
    other = sc.StudyModel(backwards, PAIRED, corr="steady").sample(seed=seed + 1, **SHORT)
    pairs = list(zip(table.a, table.b, strict=True))
    moved = other.contrast("condition", *levels, pairs=pairs).difference()["mean"] - table["mean"]
    ratio = (table.upper - table.lower) / (2 * stats.t.ppf(0.975, len(own) - 1) * error)
    return {
        "converged": fit.converged,
        "CPU seconds": seconds,
        "distance in standard errors (median, 95%, most)": _spread(
            abs(table["mean"] - own.mean(axis=0)) / error, 0.5, 0.95, 1
        ),
        "ratio of widths (least, 5%, median, 95%, most)": _spread(ratio, 0, 0.05, 0.5, 0.95, 1),
        "moved by reversing": abs(moved).max(),
    }


def task_model(y: Array, words: Array, confounds: Array | None = None) -> sc.StudyModel:
    people = {"subject": [f"s{k}" for k in range(len(y))]}
    recording = sc.Recording(y, metadata=people, regressors={"words": words})
    recording = recording if confounds is None else recording.regress(confounds)
    return sc.StudyModel(recording, TASK, corr="steady")


def modulation(real: Array, words: Array, size: float, runs: int, seed: int) -> Row:
    """Real noise under other people's timings, with a response that all regions share.

    The first pair's correlation rises by ``size`` for each sd of the regressor.
    """
    x, rows = (words - words.mean()) / words.std(), []
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        # A shift in time leaves no trace of the real task.
        y = np.array(
            [np.roll(own, rng.integers(len(own)), axis=0) for own in rng.permutation(real)]
        )
        y = stats.zscore(y, axis=1)
        r = (y[..., 0] * y[..., 1]).mean(axis=1, keepdims=True)
        rest, new = (
            (y[..., 1] - r * y[..., 0]) / np.sqrt(1 - r**2),
            np.clip(r + size * x, -0.99, 0.99),
        )
        y[..., 1] = new * y[..., 0] + np.sqrt(1 - new**2) * rest
        y += x[..., None] * rng.normal(1, 0.3, (len(y), 1, y.shape[2]))
        table = task_model(y, words).sample(seed=run, **SHORT).slope("words")
        first, truth = table.iloc[0], size / words.std()
        rows.append(
            {
                "first pair found": float(first.lower > 0),
                "by gPPI": float(_gppi(y[..., 0], y[..., 1], x)),
                "by gPPI, the other way": float(_gppi(y[..., 1], y[..., 0], x)),
                "first pair covered": float(first.lower < truth < first.upper),
                "slope for one sd": first["mean"] * words.std(),
                "all pairs holding zero": 1 - _clear(table).mean(),
            }
        )
    return {
        name: [np.mean(v), stats.sem(v)] for name in rows[0] for v in [[row[name] for row in rows]]
    }


def _gppi(seed: Array, target: Array, x: Array) -> bool:
    """A t-test over subjects of the interaction, beside the seed and the task."""
    designs = np.stack([seed * x, seed, x, np.ones_like(x)], axis=2)
    test = stats.ttest_1samp((np.linalg.pinv(designs) @ target[..., None])[:, 0, 0], 0)
    return test.pvalue < 0.05 and test.statistic > 0


def _subjects(recording: sc.Recording) -> Array:
    return np.unique(recording.metadata["subject"], return_inverse=True)[1]  # type: ignore[index]


def _correlations(recording: sc.Recording) -> Array:
    """(subject, condition, pair), each from all its samples."""
    y, subject, size = recording.y, _subjects(recording), len(recording.channels)
    return np.array(
        [
            [
                np.corrcoef(y[(subject == s) & (recording.conditions == level)].reshape(-1, size).T)
                for level in np.unique(recording.conditions)
            ]
            for s in np.unique(subject)
        ]
    )[..., *np.tril_indices(size, -1)]


def _clear(table: Any) -> Any:
    return (table.lower > 0) | (table.upper < 0)


def _spread(values: Any, *shares: float) -> list[float]:
    return np.quantile(values, shares).round(2).tolist()


def report(rows: list[Row], figures: Path) -> None:
    for row in rows:
        lines = [[name, np.round(value, 4)] for name, value in row["found"].items()]
        harness.print_table(f"{row['study']}, {row['runs']} run(s)", ["What", "Value"], lines)


def task(study: str, runs: int, seed: int, data: str) -> Row:
    return {"found": measure(study, runs, seed, data)}


def main() -> None:
    parser = harness.make_parser("steady", __doc__)
    harness.add_choice(parser, "--studies", RUNS)
    parser.add_argument("--data", type=Path, required=True, help="the folder of npz files")
    parser.add_argument("--runs", type=int, help="for the studies that have many")
    parser.add_argument("--seed", type=int, default=2027)
    options = parser.parse_args()
    common = {"seed": options.seed, "data": str(options.data.resolve())}
    tasks = [
        harness.make_task(common | {"runs": (RUNS[s] > 1 and options.runs) or RUNS[s]}, study=s)
        for s in options.studies
    ]
    harness.run_study(options, "benchmarks.steady:task", tasks, report)


if __name__ == "__main__":
    main()
