"""Section 4.2.3: find the two correlated pairs among 100 channels, with a band of 2."""

from pathlib import Path

import numpy as np

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row
from examples.paper import curves

MODELS = ("paper", "shared", "per-row")
KNOWN: Row = {"band": 2, "mean": 0, "sd": 1}


def measure(model: str, channels: int, seed: int, **options: int) -> Row:
    data = sc.simulate.sparse(channels=channels, seed=seed)
    if model == "paper":
        built = sc.DynamicModel.paper(data.y, data.times, b=0.1, V=1e-3, **KNOWN)
    else:
        process = sc.Process(per_row=model == "per-row")
        built = sc.DynamicModel(data.y, data.times, corr=process, **KNOWN)
    fit, row = curves.sample(built, seed=seed, **options)
    corr = fit.idata["posterior"]["corr"].values
    bands, truth = scores.bands(corr), scores.true_corr(fit, data)
    parts = {"first": slice(1), "last": slice(-1, None), "null": slice(1, -1)}
    # The error matrix is tridiagonal with a zero diagonal; eigvalsh reads its lower half.
    distance = [np.linalg.eigvalsh(np.diag(error, -1))[-1] for error in bands[0] - truth]
    shown = [0, channels // 2 - 2, -1]
    return row | {
        "run": f"{corr.shape[0]} × {corr.shape[1]}",
        "scores": {k: scores.accuracy(bands[..., at], truth[:, at]) for k, at in parts.items()},
        "distance": np.array(distance),
        "times": data.times,
        "bands": {str(k): bands[..., [pair]] for k, pair in enumerate(shown)},
        "truth": {str(k): truth[:, [pair]] for k, pair in enumerate(shown)},
    }


def report(rows: list[Row], figures: Path) -> None:
    keys = [(part, key) for part in ("first", "last", "null") for key in ("rmse", "coverage")]
    names = [f"{part.capitalize()} {key.replace('rmse', 'RMSE')}" for part, key in keys]
    harness.print_table(
        "Band 2: the first pair, the last pair and the null pairs",
        ["Model", "D", *names, "Largest ‖P̂ − P‖₂", "Peak MB"],
        [
            [
                *(row["model"], row["channels"]),
                *(row["scores"][part][key] for part, key in keys),
                *(max(row["distance"]), row["peak_mb"]),
            ]
            for row in rows
        ],
    )
    curves.print_convergence(rows, ["model"])
    axes = harness.make_axes(1, 4, (12, 3.2))
    for row in rows:
        colour, count = f"C{MODELS.index(row['model'])}", row["channels"]
        for k, (axis, i) in enumerate(zip(axes[0], [2, count // 2, count], strict=False)):
            curves.draw(axis, row, str(k), colour=colour, label=row["model"])
            axis.set(title=f"ρ({i - 1}, {i})", ylim=(-0.6, 0.6))
        axes[0, 3].plot(row["times"], row["distance"], color=colour)
    axes[0, 3].set(title="2-norm of the error", ylim=(0, None))
    curves.finish(axes, figures / "banded.png")


def main() -> None:
    parser = harness.make_parser("banded", __doc__)
    harness.add_choice(parser, "--models", MODELS)
    parser.add_argument("--channels", type=int, default=100)
    parser.add_argument("--seed", type=int, default=curves.SEED)
    harness.add_schedule(parser)
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("channels", "seed", "cores")}
    settings |= harness.schedule(options)
    tasks = [harness.make_task(settings, model=model) for model in options.models]
    harness.run_study(options, "examples.paper.banded:measure", tasks, report)


if __name__ == "__main__":
    main()
