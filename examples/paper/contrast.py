"""Sections 4.2.2 and E.2: separate mean, sd and correlation processes against latent factors."""

from itertools import product
from pathlib import Path

import numpy as np

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row, metered, select
from examples.paper import curves
from examples.paper.latent_factor import fit_latent_factor

EXAMPLES = {2: sc.simulate.contrast, 10: sc.simulate.clausen}
SIZES = {2: {"dictionary": 4, "factors": 4}, 10: {"dictionary": 10, "factors": 5}}
MODELS = {"paper": "paper", "shared": "shared", "factor": "latent factor"}


def measure(model: str, channels: int, seed: int, cores: int, **schedule: int) -> Row:
    data = EXAMPLES[channels](seed=seed)
    if model != "factor":
        built = curves.periodic_model(model, data)
        return curves.fit_and_score(built, data, seed=seed, cores=cores, **schedule)
    with metered() as usage:
        posterior = fit_latent_factor(data.y, data.times, seed=seed, **SIZES[channels], **schedule)
    judged = np.concatenate([curves.covariance(posterior), posterior["corr"]], axis=-1)
    mixing = scores.mixing(judged, posterior["hyperparameters"])
    # Its chains can settle in different modes, so it is also judged by its luckiest one.
    best = min(scores.rmse(chain.mean(0), data.corr) for chain in posterior["corr"])
    return usage | mixing | curves.score(posterior, data) | {"best_chain": best}


def report(rows: list[Row], figures: Path) -> None:
    rows = sorted(rows, key=lambda row: (row["channels"], row["seed"], row["model"]))
    keys = [(name, key) for name in curves.NAMES for key in ("rmse", "coverage")]
    names = [" ".join(key).replace("rmse", "RMSE") for key in keys]
    harness.print_table(
        "Against the latent factor model",
        ["D", "Seed", "Model", *names, "corr RMSE, best chain"],
        [
            [
                *(row["channels"], row["seed"], MODELS[row["model"]]),
                *(row["scores"][name][key] for name, key in keys),
                row.get("best_chain"),
            ]
            for row in rows
        ],
    )
    curves.print_convergence(rows, ["channels", "seed", "model"])
    for channels in EXAMPLES:
        runs = select(rows, channels=channels)
        if not runs:
            continue
        runs = select(runs, seed=runs[0]["seed"])
        axes = harness.make_axes(len(runs), 3, (12, 2.4 * len(runs)), sharex=True, sharey="col")
        for line, row in zip(axes, runs, strict=True):
            place, error = list(MODELS).index(row["model"]), channels > 2
            for axis, name in zip(line, curves.NAMES, strict=True):
                label = MODELS[row["model"]]
                curves.draw(axis, row, name, colour=f"C{place}", label=label, error=error)
                axis.set_ylabel(f"error of {name}" if error else name)
        curves.finish(axes, figures / f"contrast_{channels}.png")


def main() -> None:
    parser = harness.make_parser("contrast", __doc__)
    harness.add_choice(parser, "--models", MODELS)
    harness.add_choice(parser, "--channels", EXAMPLES, int)
    parser.add_argument("--seeds", nargs="+", type=int, default=[curves.SEED])
    harness.add_schedule(parser)
    options = parser.parse_args()
    settings = {"cores": options.cores} | harness.schedule(options)
    tasks = [
        harness.make_task(settings, model=model, channels=channels, seed=seed)
        for channels, model, seed in product(options.channels, options.models, options.seeds)
        if (model, channels) != ("paper", 10)  # too large for the guide that makes it converge
    ]
    harness.run_study(options, "examples.paper.contrast:measure", tasks, report)


if __name__ == "__main__":
    main()
