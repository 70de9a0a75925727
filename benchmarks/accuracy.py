"""RMSE and band coverage of the default model, beside a sliding window and DCC-GARCH.

Each fit runs until it has converged, unless --draws fixes its length. No run is left out.
"""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import stancorr as sc
from benchmarks import harness, peers, scores
from benchmarks.cases import WAVES, load_case
from benchmarks.harness import Row, select
from stancorr.simulate.cases import STRUCTURES

CASES = (*STRUCTURES, *WAVES, "swing")
METHODS = {"stancorr": "stancorr", "window": "Cross-validated window", "dcc": "DCC-GARCH"}
PEERS = {"window": ("teneto", peers.sliding_window), "dcc": ("pymgarch", peers.dcc_garch)}
# OnnoKampman/FCEst-benchmarking, commit 4d5ef5a: mean RMSE over 200 repetitions.
PUBLISHED = {
    "Variational Wishart process": (0.016, 0.023, 0.073, 0.094, 0.199, 0.178, 0.202),
    "Cross-validated window": (0.097, 0.034, 0.122, 0.152, 0.213, 0.168, 0.198),
    "DCC-GARCH": (0.051, 0.019, 0.185, 0.264, 0.263, 0.240, 0.186),
}


def measure(case: str, method: str, seeds: list[int], **schedule: int) -> Row:
    runs, example = [], None
    for seed in seeds:
        data = load_case(case, seed)
        if method in PEERS:
            curves = PEERS[method][1](data.y)[None]
            runs.append({"rmse": scores.rmse(curves[0], data.corr)})
        else:
            model = sc.DynamicModel(data.y, data.times)
            fit = scores.sample(model.sample, seed=seed, **schedule)
            curves = scores.bands(fit.idata["posterior"]["corr"].values)
            state = {"converged": bool(fit.converged), "cpu_seconds": fit.cpu_seconds}
            runs.append(scores.accuracy(curves, data.corr) | scores.fit_mixing(fit) | state)
        example = example or {"curves": curves[..., 0], "truth": data.corr[:, 0]}
    row: Row = {"runs": runs, "example": example}
    for key in {"rmse", "coverage", "width"} & set(runs[0]):
        values = [run[key] for run in runs]
        row[key] = float(np.mean(values))
        row[f"{key}_se"] = np.std(values, ddof=1) / len(runs) ** 0.5 if len(runs) > 1 else np.nan
    return row


def _line(rows: list[Row], cases: tuple[str, ...], key: str, digits: int) -> list[Any]:
    found = [next(iter(select(rows, case=case)), None) for case in cases]
    cells = [row and f"{row[key]:.{digits}f}" for row in found]
    if cases != STRUCTURES:
        return cells
    if not all(found):
        return [*cells, None]
    # The structures share their seeds, so the error of their mean is taken over seeds.
    count = min(len(row["runs"]) for row in found)
    means = np.mean([[run[key] for run in row["runs"][:count]] for row in found], axis=0)
    error = f" ± {means.std(ddof=1) / count**0.5:.{digits}f}" if count > 1 else ""
    return [*cells, f"{means.mean():.{digits}f}{error}"]


def report(rows: list[Row], figures: Path) -> None:
    for title, cases in [("The seven structures", STRUCTURES), ("Waves", CASES[7:])]:
        present = [row for row in rows if row["case"] in cases]
        lines = [
            [f"RMSE: {label}", *_line(runs, cases, "rmse", 3)]
            for method, label in METHODS.items()
            if (runs := select(present, method=method))
        ]
        seven = cases == STRUCTURES
        for label, values in PUBLISHED.items() if seven and lines else ():
            lines.append([f"Published: {label}", *(f"{v:.3f}" for v in [*values, np.mean(values)])])
        if ours := select(present, method="stancorr"):
            lines.append(["Coverage of our 95% bands", *_line(ours, cases, "coverage", 2)])
            for label, summary in [
                ("Our worst R-hat", lambda runs: f"{max(run['r_hat'] for run in runs):.2f}"),
                ("Converged", lambda runs: sum(run["converged"] for run in runs)),
                ("Repetitions", len),
            ]:
                cells = {row["case"]: summary(row["runs"]) for row in ours}
                lines.append([label, *map(cells.get, cases), *[None] * seven])
        harness.print_table(title, ["", *cases, *["mean"] * seven], lines)

    axes = harness.make_axes(3, 4, (12, 6.5), sharey=True)
    for axis, case in zip(axes.flat, CASES, strict=False):
        axis.set(title=case, ylim=(-1.05, 1.05))
        for place, method in enumerate(METHODS):
            for row in select(rows, case=case, method=method):
                mean, *ends = row["example"]["curves"]
                axis.plot(row["example"]["truth"], "k--", linewidth=1)
                axis.plot(mean, f"C{place}", linewidth=1.6 if ends else 0.7, zorder=3 - place)
                if ends:
                    axis.fill_between(range(len(mean)), *ends, color="C0", alpha=0.25, linewidth=0)
    key = axes[-1, -1]
    key.plot([], "k--", label="truth")
    for place, label in enumerate(METHODS.values()):
        key.plot([], f"C{place}", label=label)
    key.legend(loc="center", frameon=False)
    key.set_axis_off()
    key.figure.supylabel("correlation of the first pair")
    key.figure.supxlabel("time point")
    harness.save_figure(axes, figures / "accuracy.png")


def main() -> None:
    parser = harness.make_parser("accuracy", __doc__)
    harness.add_choice(parser, "--cases", CASES)
    harness.add_choice(parser, "--methods", METHODS)
    parser.add_argument(
        "--repetitions", type=int, help="by default 20 for the structures and lfp, 3 for the rest"
    )
    parser.add_argument("--first-seed", type=int, default=1)
    harness.add_schedule(parser)
    options = parser.parse_args()
    tasks = []
    for method in options.methods:
        if method in PEERS and not options.report and not find_spec(PEERS[method][0]):
            print(f"Skipping {method}: {PEERS[method][0]} is not installed.", file=sys.stderr)
            continue
        for case in options.cases:
            count = options.repetitions or (20 if case in (*STRUCTURES, "lfp") else 3)
            settings = {"cores": options.cores} | harness.schedule(options)
            settings["seeds"] = list(range(options.first_seed, options.first_seed + count))
            tasks.append(harness.make_task(settings, case=case, method=method))
    harness.run_study(options, "benchmarks.accuracy:measure", tasks, report)


if __name__ == "__main__":
    main()
