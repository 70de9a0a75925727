"""Effective draws per CPU second, ours beside each rival's, on the same data.

The measure is the lowest ESS of any correlation, in the bulk or at the 2.5% or 97.5% quantile.
Every sampler runs one chain with the same warm-up and draws. The clock counts warm-up; it leaves
out imports and compilation, which a short pilot run absorbs, and the convergence check.
Missing values and "student-t" vary our fit on Waves, and the edits on lfp; "rough" also has data of
its kind.
"nuts" and "paper" run only when --samplers names them.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

import stancorr as sc
from benchmarks import harness, rivals, scores
from benchmarks.cases import WAVES, add_eeg_option, available, load_case
from benchmarks.harness import Row, metered, select

EXAMPLES = {f.stem: f for f in sorted((rivals.HERE.parent / "examples/edits").glob("*.stan"))}
CASES = (*WAVES, "swing", "eeg", "rough")
SAMPLERS = {
    "stancorr": "stancorr",
    "unweighted": "stancorr, weight=None",
    "shared": 'stancorr, prior="shared"',
    "missing": "stancorr, 10% of the cells missing",
    "samples": "stancorr, 10% of the samples missing",
    "ragged": "stancorr, ragged ends",
    "lost": "stancorr, a channel lost in every third trial",
    "student-t": "stancorr, Student-t",
    "edited-prior": "stancorr, edited prior",
    "edited": "stancorr, edited likelihood",
    "added": "stancorr, added spread with a gamma prior",
    **{name: f"stancorr, {name}.stan" for name in EXAMPLES},
    "stanli": "rival, Stan's NUTS",
    "nutpie": "rival, nutpie",
    "low-rank": "rival, nutpie low-rank",
    "nuts": "our posterior, Stan's NUTS",
    "paper": "shared prior, paper's scan",
}
RIVALS = {
    "stanli": rivals.run_stanli,
    "nutpie": rivals.run_nutpie,
    "low-rank": partial(rivals.run_nutpie, adaptation="low_rank"),
}
EDITS = {
    "edited-prior": {"lognormal(log(0.05), 1.3)": "exponential(5)"},
    "edited": {"dynamic_normal_lpdf(y |": "dynamic_student_t_lpdf(y | 30, 30,"},
    "added": {
        "] noise_raw;": "] noise_raw;\n  real<lower=0> spread;",
        "lognormal(log(0.12), 0.8);": "lognormal(log(0.12), spread);\n  spread ~ gamma(16, 20);",
    },
}
MISSING = ("missing", "samples", "ragged", "lost")
VARIANTS = (*EDITS, *EXAMPLES)
CAPPED = ("nuts", "paper")
PILOT = 20
# Three seeds, but more where a run is cheap and one seed says little.
SEEDS = {"small": 8}
# One short chain cannot show the 1.02 that we ask of four long ones.
UNCONVERGED_R_HAT = 1.1

Runner = Callable[[int, int], tuple[np.ndarray, Row]]


def measure(
    case: str, sampler: str, seed: int, tune: int, draws: int, cap: float, eeg: str | None
) -> Row:
    data = load_case(case, seed, eeg)
    run: Runner = partial(_rival if sampler in RIVALS else _ours, data, sampler, seed)
    pilot = 5 if sampler in RIVALS else PILOT
    corr, row = run(pilot, pilot)
    # The pilot of "nuts" compiles little and may well be its whole run.
    setup = time.process_time() - (row["chain_seconds"] if sampler == "nuts" else 0)
    if sampler in CAPPED:
        if sampler == "paper":  # Time it again, now compiled.
            corr, row = run(pilot, pilot)
        tune = draws = max(pilot, int(pilot * cap / row["chain_seconds"]))
    if (tune, draws) != (pilot, pilot):
        corr, row = run(tune, draws)
    if hasattr(data, "corr"):
        row["rmse"] = scores.rmse(corr.mean((0, 1)), data.corr)
    rate = row["ess"] / row["cpu_seconds"]
    return row | {"tune": tune, "draws": draws, "setup_seconds": setup, "rate": rate}


def _lacking(pattern: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    trial, time, channel = np.indices(shape, sparse=True)
    return {
        "missing": rng.random(shape) < 0.1,
        "samples": rng.random((*shape[:2], 1)) < 0.1,
        "ragged": time > shape[1] * rng.uniform(0.6, 1.1, trial.shape),
        "lost": (trial % 3 == 0) & (channel == rng.integers(shape[2], size=trial.shape)),
    }[pattern]


def _model(data: Any, sampler: str, seed: int) -> sc.DynamicModel:
    y, options = data.y, {}
    if sampler in MISSING:
        y = np.where(_lacking(sampler, y.shape, np.random.default_rng(seed)), np.nan, y)
    elif sampler == "student-t":
        options = {"likelihood": "student-t"}
    elif sampler == "unweighted":
        options = {"weight": None}
    elif sampler in ("shared", "paper"):
        options = {"prior": "shared"}
    elif sampler in EXAMPLES:
        x = np.random.default_rng(seed).standard_normal(len(data.times))
        y = y + 0.5 * x[:, None] * (sampler == "regressor")
        own = {"regressor": {"x": x}, "periodic": {"period": 0.67}}.get(sampler)
        options = {"stan_file": EXAMPLES[sampler], "data": own}
    elif sampler in EDITS:
        source = sc.stan_path("models/dynamic.stan").read_text()
        for old, new in EDITS[sampler].items():
            if old not in source:
                raise ValueError(f"The program no longer holds {old!r}.")
            source = source.replace(old, new)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "edited.stan")
            file.write_text(source)
            return sc.DynamicModel(y, data.times, stan_file=file)
    return sc.DynamicModel(y, data.times, **options)


def _ours(data: Any, sampler: str, seed: int, tune: int, draws: int) -> tuple[np.ndarray, Row]:
    with metered() as usage:
        model = _model(data, sampler, seed)
        method = model.sample
        if sampler == "nuts":
            method = partial(model.sample_nuts, engine="stanli")
        elif sampler == "paper":
            method = partial(model.sample, sampler="paper")
        fit = scores.sample(method, seed=seed, chains=1, tune=tune, draws=draws)
    # Everything counts, the model's set-up and its Gaussian approximation too, but for the
    # convergence check, which the rivals do not run. Repeating it shows what it took.
    with metered() as check:
        sc.Fit(fit.idata).diagnostics()
    usage.update(
        call_seconds=usage["cpu_seconds"],
        chain_seconds=fit.cpu_seconds,
        cpu_seconds=max(usage["cpu_seconds"] - check["cpu_seconds"], fit.cpu_seconds),
    )
    return fit.idata["posterior"]["corr"].values, usage | scores.fit_mixing(fit)


def _rival(data: Any, sampler: str, seed: int, tune: int, draws: int) -> tuple[np.ndarray, Row]:
    run = partial(RIVALS[sampler], seed=seed, tune=tune, draws=draws)
    stan_data = rivals.hsgp_data(data.y, data.times)
    found, usage = run(rivals.HERE / "rival_hsgp.stan", stan_data, ["cpc", "log_sd", "log_len"])
    corr = rivals.partial_to_corr(found["cpc"])
    hyper = np.concatenate([found["log_sd"], found["log_len"]], axis=2)
    return corr, usage | scores.mixing(corr, hyper)


def _applies(case: str, sampler: str, asked: bool) -> bool:
    if sampler == "unweighted":  # Elsewhere the noise is independent, and the weight is near 1.
        return case == "eeg"
    if sampler in (*MISSING, "student-t"):
        return case in WAVES
    if sampler in VARIANTS:
        return case == "lfp" or case == sampler
    return asked or sampler not in CAPPED


def _median(rows: list[Row], key: str) -> float | None:
    values = [row[key] for row in rows if key in row]
    return float(np.median(values)) if values else None


def _mean(rows: list[Row], key: str) -> float | None:
    values = [row[key] for row in rows if key in row]
    return float(np.mean(values)) if values else None


def _unconverged(row: Row) -> bool:
    return row["r_hat"] > UNCONVERGED_R_HAT


def _detail(runs: list[Row]) -> list[Any]:
    rates = [row["rate"] for row in runs]
    failures = sum(map(_unconverged, runs))
    span = f" ({harness.number(min(rates))} to {harness.number(max(rates))})" * (len(runs) > 1)
    cost = [row["gradients"] / row["ess"] if row["ess"] else np.inf for row in runs]
    return [
        len(runs),
        f"{_median(runs, 'tune'):.0f} + {_median(runs, 'draws'):.0f}",
        harness.number(_median(runs, "rate")) + span,
        float(np.median(cost)),
        _median(runs, "hyper_ess"),
        _mean(runs, "rmse"),
        f"{max(row['r_hat'] for row in runs):.2f}",
        f"{failures} of {len(runs)}",
        *(_median(runs, key) for key in ("wall_seconds", "setup_seconds", "peak_mb")),
    ]


def _ratio(ours: list[Row], theirs: list[Row], key: str, summary: Callable[..., Any]) -> str | None:
    """The ratio of the two summaries, and the range of the ratio seed by seed."""
    if not summary(theirs, key):
        return None
    each = [a[key] / b[key] if b[key] else np.inf for a, b in zip(ours, theirs, strict=True)]
    ratio = summary(ours, key) / summary(theirs, key)
    if len(each) == 1:
        return harness.number(ratio)
    return "{} ({} to {})".format(*map(harness.number, [ratio, min(each), max(each)]))


def _headline(rows: list[Row]) -> list[Any]:
    """Ours against the fastest rival run, on the seeds that both have.

    The rivals do not weight the likelihood, so where we have an unweighted run, that one counts.
    """
    like_for_like = select(rows, sampler="unweighted") or select(rows, sampler="stancorr")
    own = {row["seed"]: row for row in like_for_like}
    paired = [row for row in rows if row["seed"] in own]
    others = [runs for name in RIVALS if (runs := select(paired, sampler=name))]
    if not others:
        return []
    best = max(others, key=lambda runs: _median(runs, "rate"))
    ours = [own[row["seed"]] for row in best]
    return [
        len(best),
        _median(ours, "rate"),
        f"{harness.number(_median(best, 'rate'))} ({best[0]['sampler']})",
        _ratio(ours, best, "rate", _median),
        _mean(ours, "rmse"),
        _mean(best, "rmse"),
        _ratio(ours, best, "rmse", _mean),
    ]


def report(rows: list[Row], figures: Path) -> None:
    cases = [case for case in CASES if select(rows, case=case)]
    header = "Case|Seeds|stancorr|Fastest rival run|Ratio|RMSE|Rival's RMSE|RMSE ratio"
    harness.print_table(
        "Worst bulk or tail ESS per CPU second (median over seeds) and mean RMSE; per-seed ranges",
        header.split("|"),
        [[case, *line] for case in cases if (line := _headline(select(rows, case=case)))],
    )
    header = (
        "Case|Sampler|Seeds|Warm-up + draws|ESS per CPU s (range)|Gradients per effective draw|"
        f"Hyperparameter ESS|RMSE|Worst R-hat|R-hat > {UNCONVERGED_R_HAT}|Wall s|Set-up s|Peak MB"
    )
    harness.print_table(
        "Every sampler",
        header.split("|"),
        [
            [case, label, *_detail(runs)]
            for case in cases
            for name, label in SAMPLERS.items()
            if (runs := select(rows, case=case, sampler=name))
        ],
    )
    axes = harness.make_axes(1, 1, (9, 4))
    axis = axes[0, 0]
    for place, (name, label) in enumerate(SAMPLERS.items()):
        if runs := select(rows, sampler=name):
            x = [cases.index(row["case"]) + 0.8 * (place / len(SAMPLERS) - 0.5) for row in runs]
            colour = colormaps["tab20"](2 * place % 20 + place // 10)
            fill = ["none" if _unconverged(row) else colour for row in runs]
            axis.scatter(x, [row["rate"] for row in runs], 30, fc=fill, ec=colour)
            axis.scatter([], [], 30, color=colour, label=label)
    axis.scatter([], [], 30, fc="none", ec="grey", label="not converged")
    for edge in range(1, len(cases)):
        axis.axvline(edge - 0.5, color="0.85", linewidth=0.8)
    axis.set(
        yscale="log", ylabel="worst bulk or tail ESS per CPU second", xlim=(-0.5, len(cases) - 0.5)
    )
    axis.set_xticks(range(len(cases)), cases)
    axis.figure.legend(loc="outside right center", frameon=False)
    harness.save_figure(axes, figures / "speed.png")


def main() -> None:
    parser = harness.make_parser("speed", __doc__)
    harness.add_choice(parser, "--cases", CASES)
    harness.add_choice(parser, "--samplers", SAMPLERS)
    parser.add_argument("--seeds", nargs="+", type=int, help="of the data and the chain")
    parser.add_argument("--tune", type=int, default=400)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument(
        "--cap", type=float, default=10, help="rough CPU seconds for a run of 'nuts' or 'paper'"
    )
    add_eeg_option(parser)
    options = parser.parse_args()
    samplers = options.samplers
    if {"nutpie", "low-rank"} & set(samplers) and not options.report and not find_spec("nutpie"):
        print("Skipping nutpie: it is not installed (it needs Python 3.12).", file=sys.stderr)
        samplers = [name for name in samplers if name not in ("nutpie", "low-rank")]
    settings = {name: getattr(options, name) for name in ("tune", "draws", "cap", "eeg")}
    cases = available(options.cases, options)
    tasks = [
        harness.make_task(settings, case=case, sampler=sampler, seed=seed)
        for case in cases
        for seed in options.seeds or range(1, SEEDS.get(case, 3) + 1)
        for sampler in samplers
        if _applies(case, sampler, asked=len(options.samplers) < len(SAMPLERS))
    ]
    harness.run_study(options, "benchmarks.speed:measure", tasks, report)


if __name__ == "__main__":
    main()
