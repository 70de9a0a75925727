"""Section 2.3: a vector GP, unit-vector GPs made from it in two ways, and their correlations."""

from pathlib import Path

import numpy as np

import stancorr as sc
from benchmarks import harness
from benchmarks.harness import Row

METHODS = {"projected": "projected onto the sphere", "conditioned": "conditioned on the sphere"}
CHANNELS = 3


def measure(method: str, seed: int, draws: int) -> Row:
    prior = sc.simulate.prior_draws(
        channels=CHANNELS, length=100, amplitude=0.5, method=method, draws=draws, seed=seed
    )
    return {
        "times": prior.times,
        "vector": None if prior.vector is None else prior.vector[0, :, -1],
        "row": prior.factor[0, :, -1],
        "corr": prior.corr[0],
        "spread": float(np.sqrt(np.mean(prior.corr**2))),
        "change": float(prior.corr.std(axis=1).mean()),
    }


def report(rows: list[Row], figures: Path) -> None:
    harness.print_table(
        "Prior correlations of 3 channels, Matérn 5/2, amplitude 0.5, length scale 0.2",
        ["Rows", "Draws", "Root mean square of ρ", "Mean sd of ρ over time"],
        [[METHODS[row["method"]], row["draws"], row["spread"], row["change"]] for row in rows],
    )
    axes = harness.make_axes(2, 3, (12, 5), sharex=True)
    pairs = [f"ρ({i + 1}, {j + 1})" for i, j in zip(*np.tril_indices(CHANNELS, -1), strict=True)]
    coordinates = [f"coordinate {k + 1}" for k in range(CHANNELS)]
    for row in rows:
        vector, unit, corr = axes[list(METHODS).index(row["method"])]
        if row["vector"] is None:
            note = (
                "The model's prior. It is sampled by MCMC,\nand comes from no single vector draw."
            )
            vector.text(0.5, 0.5, note, ha="center", va="center", transform=vector.transAxes)
            vector.set_axis_off()
        else:
            vector.plot(row["times"], row["vector"], label=coordinates)
            vector.set_title("Vector GP around (0, 0, 1)")
        unit.plot(row["times"], row["row"])
        unit.set(title=f"Row 3 of L, {METHODS[row['method']]}", ylim=(-1.05, 1.05))
        corr.set_prop_cycle(color=["tab:red", "tab:purple", "tab:brown"])
        corr.plot(row["times"], row["corr"], label=pairs if row is rows[0] else None)
        corr.set(title="Correlations of LL′", ylim=(-1.05, 1.05))
    for axis in axes[1]:
        axis.set_xlabel("time")
    axes[0, 0].figure.legend(loc="outside upper center", ncols=6, frameon=False)
    harness.save_figure(axes, figures / "prior_process.png")


def main() -> None:
    parser = harness.make_parser("prior", __doc__)
    harness.add_choice(parser, "--methods", METHODS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=200)
    options = parser.parse_args()
    settings = {"seed": options.seed, "draws": options.draws}
    tasks = [harness.make_task(settings, method=method) for method in options.methods]
    harness.run_study(options, "examples.paper.prior:measure", tasks, report)


if __name__ == "__main__":
    main()
