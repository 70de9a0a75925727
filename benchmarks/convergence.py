"""Fit every standard case at default settings, and say whether it converged.

That means R-hat ≤ 1.02 and bulk and tail ESS ≥ 400 for every correlation, and R-hat ≤ 1.05 and
bulk ESS ≥ 100 for every hyperparameter.
Time and memory cover the model, the chains and the convergence check.
"""

from pathlib import Path
from typing import Any

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.cases import WAVES, add_eeg_option, available, load_case
from benchmarks.harness import Row, metered

PERIODIC = {f"periodic-{m}x{n}": (m, n) for n in (20, 200) for m in (10, 100)}
CASES = (*WAVES, "swing", "meg", "eeg", "stocks", *PERIODIC, "meg10", "eeg12", "sparse")


def measure(case: str, seed: int, cores: int, eeg: str | None, schedule: Row, **model: Any) -> Row:
    """``model`` holds the prior and the likelihood."""
    if case in PERIODIC:
        data = sc.simulate.periodic(trials=PERIODIC[case][0], length=PERIODIC[case][1], seed=seed)
    else:
        data = load_case(case, seed, eeg)
    options = {"band": 2, "mean": 0, "sd": 1} if case == "sparse" else {}
    with metered() as usage:
        built = sc.DynamicModel(data.y, data.times, **model, **options)
        fit = scores.sample(built.sample, seed=seed, cores=cores, **schedule)
    row = usage | scores.fit_mixing(fit) | {"cpu_seconds": fit.cpu_seconds, "weight": built.weight}
    if hasattr(data, "corr"):
        corr = fit.idata["posterior"]["corr"].values
        row |= scores.accuracy(scores.bands(corr), scores.true_corr(fit, data))
    return row | {"shape": " × ".join(map(str, data.y.shape))}


def report(rows: list[Row], figures: Path) -> None:
    header = (
        "Case|Prior|M × N × D|Seed|R-hat|ESS|Hyper R-hat|Hyper ESS|Converged|Divergences|Weight|"
        "RMSE|Cores|Wall s|CPU s|Peak MB"
    )
    usage = ("divergences", "weight", "rmse", "cores", "wall_seconds", "cpu_seconds", "peak_mb")
    lines = [
        [
            row["case"] + "".join(f", {key}={value}" for key, value in row["schedule"].items()),
            row["prior"] + ", Student-t" * (row["likelihood"] == "student-t"),
            row["shape"],
            row["seed"],
            *scores.mixing_cells(row),
            *map(row.get, usage),
        ]
        for row in sorted(rows, key=lambda row: (CASES.index(row["case"]), row["seed"]))
    ]
    harness.print_table("Convergence at default settings", header.split("|"), lines)


def main() -> None:
    parser = harness.make_parser("convergence", __doc__)
    harness.add_choice(parser, "--cases", CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--prior", choices=["auto", "adaptive", "shared"], default="auto")
    parser.add_argument("--likelihood", choices=["normal", "student-t"], default="normal")
    add_eeg_option(parser)
    harness.add_schedule(parser)
    options = parser.parse_args()
    settings = {"cores": options.cores, "eeg": options.eeg, "schedule": harness.schedule(options)}
    model = {"prior": options.prior, "likelihood": options.likelihood}
    tasks = [
        harness.make_task(settings, case=case, seed=seed, **model)
        for case in available(options.cases, options)
        for seed in options.seeds
    ]
    harness.run_study(options, "benchmarks.convergence:measure", tasks, report)


if __name__ == "__main__":
    main()
