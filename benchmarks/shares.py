"""Where a chain's time goes: the likelihood, the chains on hyperparameters, and the guide.

A sampler that paid for its likelihood alone would be faster by the inverse of the first share.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import stancorr as sc
from benchmarks import harness, scores
from benchmarks.cases import WAVES, load_case
from benchmarks.harness import Row, metered
from stancorr.mcmc.basis_curves import transitions
from stancorr.mcmc.basis_curves.hyper_chains import Chain
from stancorr.models.adaptive.compiled import CompiledLikelihood

PARTS = {
    "likelihood": (CompiledLikelihood, "_evaluate"),
    "scales and episodes": (Chain, "run"),
    "guide": (transitions, "condition"),
}


def measure(case: str, seed: int, tune: int, draws: int) -> Row:
    data = load_case(case, seed)
    model = sc.DynamicModel(data.y, data.times)
    scores.sample(model.sample, seed=seed, chains=1, tune=20, draws=10)
    spent: dict[str, list[float]] = {part: [] for part in PARTS}

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            result = function(*arguments)
            spent[part].append(time.thread_time() - start)
            return result

        return call

    with ExitStack() as stack:
        for part, (owner, name) in PARTS.items():
            stack.enter_context(patch.object(owner, name, timed(part, getattr(owner, name))))
        with metered() as usage:
            fit = scores.sample(model.sample, seed=seed, chains=1, tune=tune, draws=draws)
    row = usage | scores.fit_mixing(fit)
    for part, calls in spent.items():
        if len(calls) < draws:
            raise RuntimeError(f"The sampler no longer calls {PARTS[part][1]} from Python.")
        row[f"{part}_share"] = sum(calls) / usage["cpu_seconds"]
    return row


def report(rows: list[Row], figures: Path) -> None:
    lines = [[row["case"], *(f"{row[f'{part}_share']:.0%}" for part in PARTS)] for row in rows]
    harness.print_table("Shares of a fit's CPU time", ["Case", *PARTS], lines)


def main() -> None:
    parser = harness.make_parser("shares", __doc__)
    harness.add_choice(parser, "--cases", [*WAVES, "swing"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tune", type=int, default=300)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("seed", "tune", "draws")}
    tasks = [harness.make_task(settings, case=case) for case in options.cases]
    harness.run_study(options, "benchmarks.shares:measure", tasks, report)


if __name__ == "__main__":
    main()
