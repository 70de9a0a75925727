"""Fit every standard case at default settings, and say whether it converged, and after how long.

The fit's own check decides, so means, sds and hyperparameters count too. "motor" and "cueing" need
--data, a folder with motor_eeg.npz and cueing_eeg.npz. Memory covers the model and the check too.
"""

from pathlib import Path
from statistics import median
from typing import Any

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.cases import WAVES, add_eeg_option, available, load_case
from benchmarks.harness import Row, metered, select
from examples import cueing_eeg, datasets, motor_eeg

FILED = ("motor", "cueing")
CASES = (*WAVES, "swing", "blinks", *FILED, "sparse", "stocks", "meg", "meg10", "eeg", "eeg12")


def build(case: str, seed: int, eeg: str | None, data: str | None, **options: Any) -> Any:
    """The real studies are those of the examples, with all that they read."""
    if case == "blinks":
        recording = datasets.blinks().bandpass((1, 10)).decimate(10).drop(trials=[755, 756])
        return sc.StudyModel(recording, "condition + (1 | block)", **options)
    if case == "motor":
        recording = motor_eeg.load(Path(str(data), "motor_eeg.npz"))
        return sc.StudyModel(recording, "condition", **options)
    if case == "cueing":
        recording = cueing_eeg.prepare(sc.read(Path(str(data), "cueing_eeg.npz")))
        return sc.StudyModel(recording, cueing_eeg.FORMULA, **options)
    found = load_case(case, seed, eeg)
    known = {"band": 2, "mean": 0, "sd": 1} if case == "sparse" else {}
    return sc.DynamicModel(found.y, found.times, **options, **known)


def measure(case: str, seed: int, cores: int, schedule: Row, **settings: Any) -> Row:
    with metered() as usage:
        fit = scores.sample(
            build(case, seed, **settings).sample, seed=seed, cores=cores, **schedule
        )
    table = fit.diagnostics()
    return usage | {
        "cpu_seconds": fit.cpu_seconds,
        "converged": bool(fit.converged),
        "iterations": fit.thin * fit.idata["posterior"].sizes["draw"],
        "failed": ", ".join(table.index[~table["converged"]]),
        "mixing": " ".join(f"{k} {v.r_hat:.3f}/{v.ess_bulk:.0f}" for k, v in table.iterrows()),
        "divergences": fit.divergences,
    }


def report(rows: list[Row], figures: Path) -> None:
    def spread(runs: list[Row], key: str) -> str:
        values = [row[key] for row in runs]
        return f"{median(values):,.0f} ({min(values):,.0f} to {max(values):,.0f})"

    lines = [
        [
            case + ", Student-t" * (likelihood == "student-t"),
            f"{sum(row['converged'] for row in runs)} of {len(runs)}",
            *(spread(runs, key) for key in ("iterations", "cpu_seconds")),
            max(row["peak_mb"] for row in runs),
            "; ".join(sorted({row["failed"] for row in runs} - {""})),
        ]
        for case in CASES
        for likelihood in ("normal", "student-t")
        if (runs := select(rows, case=case, likelihood=likelihood))
    ]
    header = "Case|Converged|Iterations a chain|CPU s|Peak MB|What had not converged"
    harness.print_table("Default fits: median (range) over seeds", header.split("|"), lines)


def main() -> None:
    parser = harness.make_parser("convergence", __doc__)
    harness.add_choice(parser, "--cases", CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--likelihood", choices=["normal", "student-t"], default="normal")
    parser.add_argument("--data", type=lambda text: str(Path(text).resolve()))
    add_eeg_option(parser)
    harness.add_schedule(parser)
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("cores", "eeg", "data")}
    settings["schedule"] = harness.schedule(options)
    tasks = [
        harness.make_task(settings, case=case, seed=seed, likelihood=options.likelihood)
        for case in available(options.cases, options)
        for seed in options.seeds
        if options.data or case not in FILED
    ]
    harness.run_study(options, "benchmarks.convergence:measure", tasks, report)


if __name__ == "__main__":
    main()
