"""Sections 4.2.2 and E.2: separate mean, sd and correlation processes against latent factors."""

from pathlib import Path

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row, metered, select
from examples.paper import curves
from examples.paper.latent_factor import fit_latent_factor

EXAMPLES = {2: sc.simulate.contrast, 10: sc.simulate.clausen}
MODELS = {"shared": "stancorr", "factor": "latent factor"}
FACTOR_SETTINGS = {
    2: {"dictionary": 4, "factors": 4, "chains": 4, "tune": 400, "draws": 400, "max_depth": 9},
    10: {"dictionary": 10, "factors": 5, "chains": 2, "tune": 150, "draws": 150, "max_depth": 8},
}


def measure(model: str, channels: int, seed: int, cores: int, schedule: Row) -> Row:
    data = EXAMPLES[channels](seed=seed)
    if model == "factor":
        with metered() as usage:
            posterior, cost = fit_latent_factor(
                data.y, data.times, seed=seed, cores=cores, **schedule
            )
        mixing = scores.mixing(posterior["corr"], posterior["hyperparameters"])
        # Its chains settle in different modes, so it is also judged by its luckiest one.
        best = min(scores.rmse(chain.mean(0), data.corr) for chain in posterior["corr"])
        return usage | cost | mixing | curves.score(posterior, data) | {"best_chain": best}
    with metered() as usage:
        built = sc.DynamicModel(data.y, data.times, prior="shared")
        fit = scores.sample(built.sample, seed=seed, cores=cores, **schedule)
    return usage | curves.score_fit(fit, data)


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
        axes = harness.make_axes(2, 3, (12, 5), sharex=True, sharey="col")
        for row in select(runs, seed=runs[0]["seed"]):
            place, error = list(MODELS).index(row["model"]), channels > 2
            for axis, name in zip(axes[place], curves.NAMES, strict=True):
                label = MODELS[row["model"]]
                curves.draw(axis, row, name, colour=f"C{place}", label=label, error=error)
                axis.set_ylabel(f"error of {name}" if error else name)
        curves.finish(axes, figures / f"contrast_{channels}.png")


def main() -> None:
    parser = harness.make_parser("contrast", __doc__)
    harness.add_choice(parser, "--models", MODELS)
    harness.add_choice(parser, "--channels", EXAMPLES, int)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    harness.add_schedule(parser)
    tuning = ("dictionary", "factors", "basis", "max_depth")
    for name in tuning:
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, help="for the factor model")
    options = parser.parse_args()
    chosen = {name: getattr(options, name) for name in tuning if getattr(options, name)}
    tasks = []
    for channels in options.channels:
        for model in options.models:
            factor = {"basis": 30} | FACTOR_SETTINGS[channels] | chosen
            usual = factor if model == "factor" else {}
            settings = {"cores": options.cores, "schedule": usual | harness.schedule(options)}
            tasks += [
                harness.make_task(settings, model=model, channels=channels, seed=seed)
                for seed in options.seeds
            ]
    harness.run_study(options, "examples.paper.contrast:measure", tasks, report)


if __name__ == "__main__":
    main()
