"""How well the default model recovers a change planted in real noise, beside a sliding window.

The figures are for the difference between two conditions in the planted pair, except that flagged
cells count all pairs. With --held-out, the channels, places and shapes are ones that the default
was not developed on. "drift" and "motor" are cases of their own.
"""

from pathlib import Path
from typing import Any

import numpy as np

import stancorr as sc
from benchmarks import harness, planted, scores
from benchmarks.cases import add_eeg_option
from benchmarks.harness import Row, select

SHAPES = ("brief", "slow", "null")
HELD_OUT_SHAPES = ("spike", "boxcar", "step", "biphasic", "twice")
HELD_OUT_CHANNELS = {"meg": (7, 2, 5), "beta": (9, 1, 6), "eeg": ("C4", "PO7", "F7")}
MOTOR_CHANNELS = ["C3", "C4", "Pz", "O1"]


def measure(case: str, shape: str, runs: int, eeg: str, motor: str, **schedule: Any) -> Row:
    held_out = schedule.pop("held_out")
    if case == "motor":
        return _motor(motor)
    found = [
        _drift(seed, schedule)
        if case == "drift"
        else _planted(case, shape, seed, eeg, held_out, schedule)
        for seed in range(1, runs + 1)
    ]
    worst = {f"worst_{key}": max(run[key] for run in found) for key in found[0]}
    return {key: float(np.mean([run[key] for run in found])) for key in found[0]} | worst


def _planted(noise: str, shape: str, seed: int, eeg: str, held_out: bool, schedule: Row) -> Row:
    place: Row = {}
    if held_out:
        centre = np.random.default_rng(seed).uniform(0.25, 0.75)
        place = {"channels": HELD_OUT_CHANNELS[noise], "centre": centre}
    case = planted.planted(noise, shape, seed, eeg=eeg, **place)
    fit = scores.sample(sc.StudyModel(case.recording, "condition").sample, seed=seed, **schedule)
    corr, cells = fit.idata["posterior"]["corr"], fit.idata["posterior"]["cell_condition"].values
    first, second = (corr.values[:, :, list(cells).index(name)] for name in planted.CONDITIONS)
    bands, truth = scores.bands(first - second), case.truth[:, 1, 0]
    mean, lower, upper = bands[..., 0]
    window = planted.cross_validated_window(case.recording, seed)[:, 1, 0]
    peak = np.abs(truth).argmax()
    height = truth[peak] if shape != "null" else np.nan
    return {
        "rmse": scores.rmse(mean, truth),
        "window_rmse": scores.rmse(window, truth),
        "share": mean[peak] / height,
        "window_share": window[peak] / height,
        "holds": float(lower[peak] <= truth[peak] <= upper[peak]),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
        "flagged": float(np.mean((bands[1] > 0) | (bands[2] < 0))),
        "ess": scores.worst_mixing(first - second)[0],
    }


def _drift(seed: int, schedule: Row) -> Row:
    recording, levels = planted.drift(seed).recording, []
    for order in (slice(None), slice(None, None, -1)):
        model = sc.DynamicModel(recording.y[..., order], recording.times)
        corr = scores.sample(model.sample, seed=seed, **schedule).idata["posterior"]["corr"]
        matrix = np.zeros((recording.y.shape[2],) * 2)
        matrix[np.tril_indices_from(matrix, -1)] = corr.values.mean(axis=(0, 1, 2))
        levels.append((matrix + matrix.T)[order, order])
    pairs = np.tril_indices_from(levels[0], -1)
    sample = planted.pooled_correlation(recording.y).mean(axis=0)
    return {
        "gap": abs(float((levels[0] - sample)[pairs].mean())),
        "reversal": float(np.abs(levels[0] - levels[1]).max()),
    }


def _motor(path: str) -> Row:
    with np.load(path) as file:
        whole = sc.Recording(file["y"], file["times"], file["channels"], file["conditions"])
    recording = whole.select(condition=["fists", "feet"], channels=MOTOR_CHANNELS)
    recording = recording.bandpass((8, 13)).decimate(4)
    fit = scores.sample(sc.StudyModel(recording, "condition").sample, seed=1)
    contrast = fit.contrast("condition", "fists", "feet")
    table, intervals = contrast.difference(), contrast.intervals()

    def of_pair(frame: Any) -> Any:
        return frame[frame.a.isin(["C3", "O1"]) & frame.b.isin(["C3", "O1"])]

    curve = of_pair(table).set_index("time")["mean"].abs()
    return {
        "converged": bool(fit.converged),
        "found": len(of_pair(intervals)) > 0,
        "first_start": float(intervals.start.min()),
        "before": float(curve[curve.index < 0].max()),
        "during": float(curve[0.8:1.6].min()),
    }


def report(rows: list[Row], figures: Path) -> None:
    header = (
        "Noise|Change|Runs|RMSE|Window's RMSE|Ratio|Share of the peak|Window's share|"
        "Band holds the peak|Coverage|Band's width|Cells flagged|ESS"
    )
    keys = ("share", "window_share", "holds", "coverage", "width", "flagged", "ess")
    for held_out, title in ((False, "Planted changes"), (True, "Held-out channels and places")):
        lines = [
            [
                *(row[key] for key in ("case", "shape", "runs", "rmse", "window_rmse")),
                row["rmse"] / row["window_rmse"],
                *(row[key] for key in keys),
            ]
            for row in select(rows, held_out=held_out)
            if row["case"] in planted.NOISES
        ]
        harness.print_table(title, header.split("|"), lines)
    keys = ("runs", "gap", "worst_gap", "reversal", "worst_reversal")
    header = "Runs|Fitted less sample mean|Worst run|Largest move on reversal|Worst run"
    lines = [[row[key] for key in keys] for row in select(rows, case="drift")]
    harness.print_table("Drift", header.split("|"), lines)
    keys = ("converged", "found", "first_start", "before", "during")
    header = "Converged|C3 with O1 found|First interval starts|Largest before the cue|Least during"
    lines = [[row[key] for key in keys] for row in select(rows, case="motor")]
    harness.print_table("Motor EEG", header.split("|"), lines)


def main() -> None:
    parser = harness.make_parser("recovery", __doc__)
    harness.add_choice(parser, "--cases", [*planted.NOISES, "drift", "motor"])
    parser.add_argument("--shapes", nargs="+", choices=list(planted.SHAPES))
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--tune", type=int, default=150)
    parser.add_argument("--draws", type=int, default=400)
    add_eeg_option(parser)
    parser.add_argument("--motor", help="an npz of the motor EEG; that case is skipped without it")
    options = parser.parse_args()
    shapes = options.shapes or (SHAPES + HELD_OUT_SHAPES * options.held_out)
    settings = {name: getattr(options, name) for name in ("runs", "tune", "draws", "eeg", "motor")}
    tasks = [
        harness.make_task(
            settings | {"chains": 1}, case=case, shape=shape, held_out=options.held_out
        )
        for case in options.cases
        if case not in ("eeg", "motor") or getattr(options, case)
        if case in planted.NOISES or not options.held_out
        for shape in (shapes if case in planted.NOISES else ["null"])
    ]
    harness.run_study(options, "benchmarks.recovery:measure", tasks, report)


if __name__ == "__main__":
    main()
