"""Section 4.2.1: does the posterior close in on the truth as trials M and time points N grow?

Fits the two-channel periodic example with the paper's model and with the shared prior.
"""

from itertools import product
from pathlib import Path

import numpy as np

import stancorr as sc
from benchmarks import harness
from benchmarks.harness import Row, select
from examples.paper import curves

SIZES = [(10, 20), (100, 20), (10, 200), (100, 200)]
MODELS = ("paper", "shared")
SHOWN = ("mean", "cov", "corr")


def measure(model: str, trials: int, length: int, seed: int, **options: int) -> Row:
    data = sc.simulate.periodic(trials=trials, length=length, seed=seed)
    return curves.fit_and_score(curves.periodic_model(model, data), data, seed=seed, **options)


def report(rows: list[Row], figures: Path) -> None:
    lines = []
    for model in MODELS:
        for trials, length in SIZES:
            if runs := select(rows, model=model, trials=trials, length=length):
                averages = [
                    float(np.mean([run["scores"][name][key] for run in runs]))
                    for name in SHOWN
                    for key in ("rmse", "width", "coverage")
                ]
                lines.append([model, trials, length, len(runs), *averages])
    keys = [f"{name} {key}" for name in SHOWN for key in ("RMSE", "width", "coverage")]
    harness.print_table("Contraction", ["Model", "M", "N", "Data sets", *keys], lines)
    curves.print_convergence(rows, ["model", "trials", "length", "seed"])

    axes = harness.make_axes(3, len(SIZES), (12, 6.5), sharex=True, sharey="row")
    for column, (trials, length) in zip(axes.T, SIZES, strict=True):
        column[0].set_title(f"M = {trials}, N = {length}")
        first = select(rows, trials=trials, length=length, seed=min(row["seed"] for row in rows))
        for row in first:
            for axis, name in zip(column, SHOWN, strict=True):
                colour = f"C{MODELS.index(row['model'])}"
                curves.draw(axis, row, name, colour=colour, label=row["model"])
    for axis, name in zip(axes[:, 0], SHOWN, strict=True):
        axis.set_ylabel(name)
    curves.finish(axes, figures / "contraction.png")


def main() -> None:
    parser = harness.make_parser("contraction", __doc__)
    harness.add_choice(parser, "--models", MODELS)
    harness.add_choice(parser, "--lengths", (20, 200), int)
    parser.add_argument("--seeds", nargs="+", type=int, default=[curves.SEED])
    harness.add_schedule(parser)
    options = parser.parse_args()
    settings = {"cores": options.cores} | harness.schedule(options)
    tasks = [
        harness.make_task(settings, model=model, trials=trials, length=length, seed=seed)
        for model, seed, (trials, length) in product(options.models, options.seeds, SIZES)
        if length in options.lengths
    ]
    harness.run_study(options, "examples.paper.contraction:measure", tasks, report)


if __name__ == "__main__":
    main()
