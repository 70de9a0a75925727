"""Switch off each special case of the shared prior's sampler, and see what that costs.

The cases are small, and each is hard in its own way. The score is the lowest ESS, of the
correlations (bulk or tail) or four times that of the hyperparameters, per CPU second of one chain.
One run's score varies by a factor of about 2, so trust only what holds over several seeds.
"""

import math
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.harness import Row, select

CASES = ("small", "swing", "gap", "no change", "short", "fast")
# What to replace, and whether it can only act through the start or warm-up
SWITCHES: dict[str, tuple[str, Any, bool]] = {
    "second try": ("trajectories.Trip.failed", False, False),
    "wider proposals": ("warm_up._WIDENING", 1, False),
    "extra moves": ("warm_up._MOST_MOVES", 0, True),
    "stretch": ("warm_up._STRETCH", 1, True),
    "shorter at walls": ("warm_up._WALL_SHARE", 1, True),
    "lenient short steps": ("warm_up._SHORT_STEP", 1e-9, True),
    "average as reference": ("warm_up._CLEARLY_BETTER", math.inf, True),
    "more Newton steps": ("approximation.guide._MOST_NEWTON_STEPS", 1, False),
    "second guide": ("approximation.no_change._PLAUSIBLE", -math.inf, True),
    "search for fast changes": ("approximation.fast_changes._LEAST_GAIN", math.inf, True),
    "best round": ("approximation.laplace._MOST_LOSS", math.inf, True),
    "Laplace for a bad bound": ("approximation.laplace._WIDEST_GAP", math.inf, True),
}


def load(case: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if case == "swing":
        return sc.simulate.swing(seed=seed).y[:, ::3, :3]
    if case == "short":
        return rng.standard_normal((30, 3))
    if case == "fast":
        wave = 0.6 * np.sin(np.arange(300) / 2)[:, None]
        return sc.simulate.from_curves(np.arange(300), wave, trials=10, seed=seed).y
    shapes = {"small": (10, 200, 2), "gap": (20, 60, 2), "no change": (10, 10, 3)}
    trials, length, channels = shapes[case]
    y = sc.simulate.waves(trials=trials, length=length, channels=channels, seed=seed).y.copy()
    if case == "gap":
        y[:, 20:40] = np.nan
    return y


def measure(case: str, seed: int, draws: int, switches: list[str]) -> Row:
    model = sc.DynamicModel(load(case, seed), prior="shared", weight=None)

    def run(count: int) -> Any:
        return scores.sample(model.sample, seed=seed, chains=1, draws=count)

    def score(fit: Any) -> Row:
        row = scores.fit_mixing(fit)
        return row | {"rate": min(row["ess"], 4 * row["hyper_ess"]) / fit.cpu_seconds}

    run(5)  # compiles
    whole = run(draws)
    found = {"nothing": score(whole)}
    for name in switches:
        target, value, early = SWITCHES[name]
        with patch(f"stancorr.mcmc.sphere_curves.{target}", value):
            if not (early and _same(run(5), whole)) and not _same(fit := run(draws), whole):
                found[name] = score(fit)
    return {"runs": found}


def _same(fit: Any, whole: Any) -> bool:
    """Whether a switch left the chain as it was, having never applied."""
    draws, original = (each.idata["posterior"]["corr"].values for each in (fit, whole))
    return np.array_equal(draws, original[:, : draws.shape[1]])


def _cell(runs: list[Row], name: str) -> str:
    pairs = [(run[name], run["nothing"]) for run in runs if name in run]
    if not pairs:
        return "–"
    ratio = np.exp(np.mean([np.log((off["rate"] + 1) / (on["rate"] + 1)) for off, on in pairs]))
    more = sum(off["divergences"] - on["divergences"] for off, on in pairs)
    return f"{ratio:.2f} ({len(pairs)})" + f", {more:+d} div." * (abs(more) > 2)


def report(rows: list[Row], figures: Path) -> None:
    runs = {case: [row["runs"] for row in select(rows, case=case)] for case in CASES}
    harness.print_table(
        "Score without each special case over that with it (seeds on which it applied)",
        ["Switched off", *CASES],
        [[name, *(_cell(runs[case], name) for case in CASES)] for name in SWITCHES],
    )


def main() -> None:
    parser = harness.make_parser("special_cases", __doc__)
    harness.add_choice(parser, "--cases", CASES)
    harness.add_choice(parser, "--switches", SWITCHES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=700)
    options = parser.parse_args()
    settings = {"draws": options.draws, "switches": options.switches}
    tasks = [
        harness.make_task(settings, case=case, seed=seed)
        for seed in options.seeds
        for case in options.cases
    ]
    harness.run_study(options, "benchmarks.special_cases:measure", tasks, report)


if __name__ == "__main__":
    main()
