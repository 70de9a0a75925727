"""CPU time per iteration and peak memory as the time points, channels and trials grow.

The first three sweeps start from the lfp case (4 channels, 300 times, 20 trials). The others are
the 100-channel example with band=2, mean=0 and sd=1. The likelihood reads min(M, D + 1) columns
of data, so with M = 100 small D is cheaper than linear; M = 20 shows the cost of D alone.
Each point is one chain, warm-up included.
"""

from pathlib import Path

from matplotlib.ticker import LogLocator

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row, metered, select

SWEEPS = {
    "length": ("time points N", (300, 1000, 3000)),
    "channels": ("channels D, full factor", (4, 10, 20, 40)),
    "trials": ("trials M", (20, 60, 200)),
    "banded": ("channels D, band 2, M = 100", (20, 60, 200)),
    "banded-20": ("channels D, band 2, M = 20", (20, 60, 200)),
}


def _model(sweep: str, size: int, seed: int) -> sc.DynamicModel:
    if sweep.startswith("banded"):
        data = sc.simulate.sparse(channels=size, trials=100 if sweep == "banded" else 20, seed=seed)
        return sc.DynamicModel(data.y, data.times, band=2, mean=0, sd=1)
    data = sc.simulate.waves("lfp", seed=seed, **{sweep: size})
    return sc.DynamicModel(data.y, data.times)


def measure(sweep: str, size: int, seed: int, tune: int, draws: int) -> Row:
    pilot = _model(sweep, SWEEPS[sweep][1][0], seed)
    scores.sample(pilot.sample, seed=seed, chains=1, tune=20, draws=10)
    with metered() as usage:
        model = _model(sweep, size, seed)
        fit = scores.sample(model.sample, seed=seed, chains=1, tune=tune, draws=draws)
    milliseconds = 1000 * fit.cpu_seconds / (tune + draws)
    return usage | scores.fit_mixing(fit) | {"milliseconds": milliseconds}


def report(rows: list[Row], figures: Path) -> None:
    lines = []
    axes = harness.make_axes(2, len(SWEEPS), (12, 5), sharex="col", sharey="row")
    for column, (sweep, (label, _)) in zip(axes.T, SWEEPS.items(), strict=True):
        runs = sorted(select(rows, sweep=sweep), key=lambda row: row["size"])
        sizes = [row["size"] for row in runs]
        for row in runs:
            cost = [row["milliseconds"], row["milliseconds"] / runs[0]["milliseconds"]]
            gradients = row["gradients"] / row["draws"]
            lines.append([label, row["size"], *cost, gradients, row["peak_mb"]])
        for axis, key in zip(column, ["milliseconds", "peak_mb"], strict=True):
            axis.loglog(sizes, [row[key] for row in runs], "o-")
        if runs:
            linear = [runs[0]["milliseconds"] * size / sizes[0] for size in sizes]
            column[0].loglog(sizes, linear, ":", color="grey", label="linear")
            column[0].legend(frameon=False)
        column[1].set_xlabel(label)
        column[1].set_xticks(sizes, map(str, sizes))
        column[1].set_xticks([], minor=True)
    for axis in axes[:, 0]:
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_formatter("")
    axes[0, 0].set_ylabel("CPU ms per iteration")
    axes[1, 0].set_ylabel("peak memory, MB")
    harness.save_figure(axes, figures / "scaling.png")
    header = "Growing|Size|CPU ms per iteration|Growth|Gradients per iteration|Peak MB"
    harness.print_table("Cost as work grows", header.split("|"), lines)


def main() -> None:
    parser = harness.make_parser("scaling", __doc__)
    harness.add_choice(parser, "--sweeps", SWEEPS)
    parser.add_argument("--points", type=int, help="measure only this many of each sweep's sizes")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tune", type=int, default=150)
    parser.add_argument("--draws", type=int, default=100)
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("seed", "tune", "draws")}
    tasks = [
        harness.make_task(settings, sweep=sweep, size=size)
        for sweep in options.sweeps
        for size in SWEEPS[sweep][1][: options.points]
    ]
    harness.run_study(options, "benchmarks.scaling:measure", tasks, report)


if __name__ == "__main__":
    main()
