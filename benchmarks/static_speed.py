"""Effective draws per CPU second of the static model, beside NUTS on a plain Stan program.

The measure is the lowest ESS of any correlation, in the bulk or at the 2.5% or 97.5% quantile.
Every sampler runs one chain with the same warm-up and draws, on the same posterior. The clock
counts warm-up, and for us also loading the program and labelling the draws. It leaves out imports,
compilation and the convergence check.
"""

import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import stancorr as sc
from benchmarks import harness, rivals, scores
from benchmarks.harness import Row, metered, select
from stancorr.types import Array

SEEDS = {10: 24, 50: 5}  # by the number of channels
RIVALS = {
    "stanli": rivals.run_stanli,
    "nutpie": rivals.run_nutpie,
    "low-rank": partial(rivals.run_nutpie, adaptation="low_rank"),
}
PILOT = 120  # A shorter warm-up would leave the quarter turns uncompiled.


def observations(channels: int, seed: int) -> Array:
    """200 observations of a correlation matrix drawn from a Wishart with 2D degrees of freedom."""
    rng = np.random.default_rng(seed)
    corr = np.corrcoef(rng.standard_normal((channels, 2 * channels + 1)))
    return rng.multivariate_normal(np.zeros(channels), corr, 200)


def measure(channels: int, sampler: str, seeds: list[int], tune: int, draws: int) -> Row:
    run = _ours if sampler == "stancorr" else partial(_rival, sampler)
    run(observations(3, 0), 0, PILOT, 10)
    runs = [run(observations(channels, seed), seed, tune, draws) for seed in seeds]
    return {"runs": [row | {"rate": row["ess"] / row["cpu_seconds"]} for row in runs]}


def _ours(y: Array, seed: int, tune: int, draws: int) -> Row:
    model = sc.StaticModel(y, prior=sc.priors.LKJ(1), mean=0, sd=sc.LogNormal(1, 1))
    with metered() as usage:
        fit = scores.sample(model.sample, seed=seed, chains=1, tune=tune, draws=draws)
    with metered() as check:  # Repeating the convergence check shows what it took.
        sc.Fit(fit.idata).diagnostics()
    seconds = max(usage["cpu_seconds"] - check["cpu_seconds"], fit.cpu_seconds)
    return scores.fit_mixing(fit) | {"cpu_seconds": seconds, "chain_seconds": fit.cpu_seconds}


def _rival(sampler: str, y: Array, seed: int, tune: int, draws: int) -> Row:
    data = {"N": len(y), "D": y.shape[1], "R": np.linalg.cholesky(y.T @ y)}
    # From Stan's usual starts the factor's diagonal underflows at D = 50.
    found, usage = RIVALS[sampler](
        rivals.HERE / "static_lkj.stan", data, ["L"], seed=seed, tune=tune, draws=draws, radius=0.1
    )
    rows, cols = np.tril_indices(y.shape[1], -1)
    return usage | scores.mixing((found["L"] @ found["L"].mT)[..., rows, cols])


def _median(row: Row, key: str) -> float:
    return float(np.median([run[key] for run in row["runs"]]))


def report(rows: list[Row], figures: Path) -> None:
    lines = []
    for row in sorted(rows, key=lambda row: row["channels"]):
        ratio = None
        for ours in select(rows, channels=row["channels"], sampler="stancorr", seeds=row["seeds"]):
            each = [a["rate"] / b["rate"] for a, b in zip(ours["runs"], row["runs"], strict=True)]
            spread = _median(ours, "rate") / _median(row, "rate"), min(each), max(each)
            ratio = None if ours is row else "{:.2f} ({:.2f} to {:.2f})".format(*spread)
        medians = [_median(row, key) for key in ("bulk_ess", "tail_ess", "cpu_seconds", "rate")]
        lines.append([row["channels"], row["sampler"], len(row["seeds"]), *medians, ratio])
    header = "D|Sampler|Seeds|Bulk ESS|Tail ESS|CPU s|ESS per CPU s|Ours over it (range)"
    harness.print_table("The static model: medians over seeds", header.split("|"), lines)


def main() -> None:
    parser = harness.make_parser("static_speed", __doc__)
    harness.add_choice(parser, "--channels", SEEDS, int)
    harness.add_choice(parser, "--samplers", ["stancorr", *RIVALS])
    parser.add_argument("--seeds", nargs="+", type=int, help="of the data and the chain")
    parser.add_argument("--tune", type=int, default=400)
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    samplers = options.samplers
    if not options.report and not find_spec("nutpie"):
        print("Skipping nutpie: it is not installed (it needs Python 3.12).", file=sys.stderr)
        samplers = [name for name in samplers if name in ("stancorr", "stanli")]
    settings = {name: getattr(options, name) for name in ("tune", "draws")}
    tasks = [
        harness.make_task(settings | {"seeds": seeds}, channels=channels, sampler=sampler)
        for channels in options.channels
        for seeds in [options.seeds or list(range(1, SEEDS[channels] + 1))]
        for sampler in samplers
    ]
    harness.run_study(options, "benchmarks.static_speed:measure", tasks, report)


if __name__ == "__main__":
    main()
