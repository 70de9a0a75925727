"""Stan's own sampler, from CmdStan or from stanli, on the programs that our samplers use."""

import logging
import math
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stancorr.arguments import checked_seed, whole_number
from stancorr.memory import require_memory
from stancorr.run.driver import Run
from stancorr.run.workers import usable_cores
from stancorr.types import Array
from stancorr.user import stacklevel

from . import cmdstan
from .backends import MODEL_SEED, compile_mir
from .data import to_json
from .program import BoundProgram, Program, StanError, unpack

ENGINES = ("auto", "cmdstan", "stanli")
# Stan's column -> ArviZ's name and type
_STATS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


class _Options(NamedTuple):
    seed: int
    chains: int
    tune: int
    draws: int
    cores: int
    progress: bool
    inits: Array | None
    target_accept: float
    max_depth: int


class _Output(NamedTuple):
    """``values`` is (chain, draw, column), and the times leave out compilation."""

    values: Array
    stats: dict[str, Array]
    cpu_seconds: float
    wall_seconds: float


def run_nuts(
    program: Program,
    data: Mapping[str, Any],
    *,
    seed: int | None,
    chains: int,
    tune: int,
    draws: int,
    cores: int | None,
    progress: bool | None,
    inits: Array | None = None,
    engine: str = "auto",
    target_accept: float = 0.8,
    max_depth: int = 10,
    keep: Sequence[str] | None = None,
) -> Run:
    """Run NUTS, and return the variables in ``keep`` (by default all) in their declared shapes.

    ``inits`` is (chains, size) in unconstrained coordinates. ``engine="auto"`` takes CmdStan
    where it is installed and works, and stanli otherwise; the run's ``sampler`` says which.
    """
    seed, chains = checked_seed(seed), whole_number("chains", chains, 1)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {engine!r}.")
    bound = program.bind(data)
    if unknown := [name for name in keep or () if name not in bound.shapes]:
        raise StanError(f"{program.name} has no variable {unknown[0]!r}.")
    options = _Options(
        seed=int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1),
        chains=chains,
        tune=whole_number("tune", tune, 0),
        draws=whole_number("draws", draws, 1),
        cores=usable_cores(None if cores is None else whole_number("cores", cores, 1), chains),
        progress=sys.stderr.isatty() if progress is None else progress,
        inits=inits,
        target_accept=target_accept,
        max_depth=whole_number("max_depth", max_depth, 1),
    )
    # Stan keeps every variable of every draw, and they are copied once on their way out.
    values = chains * options.draws * sum(map(math.prod, bound.shapes.values()))
    require_memory(16 * values, "NUTS", "Use fewer draws or chains, or less data.")
    binary = _cmdstan_binary(program, engine, options.progress)
    try:
        output = _run_cmdstan(binary, bound, options) if binary else _run_stanli(bound, options)
    except RuntimeError as error:
        start = (
            np.random.default_rng(seed).uniform(-2, 2, bound.size) if inits is None else inits[0]
        )
        cause = bound.explain(start)
        raise StanError(
            f"NUTS failed on {program.name}: {program.code.locate(str(error))}"
            + (f"\nThe density is not finite at the start. {cause}" if cause else "")
        ) from None
    variables = unpack(output.values, bound.shapes)
    return Run(
        draws={name: variables[name].copy() for name in (variables if keep is None else keep)},
        stats={name: output.stats[column].astype(kind) for column, (name, kind) in _STATS.items()},
        seed=seed,
        tune=options.tune,
        cpu_seconds=output.cpu_seconds,
        wall_seconds=output.wall_seconds,
        sampler="NUTS (cmdstan)" if binary else "NUTS (stanli)",
    )


def _cmdstan_binary(program: Program, engine: str, progress: bool) -> Path | None:
    """None where stanli is to sample."""
    if engine == "stanli":
        return None
    try:
        cmdstan.require_cmdstan()
    except ValueError:
        if engine == "auto":
            return None
        raise
    try:
        with _cmdstan_log(progress):
            return cmdstan.executable(program.code, program.name)
    except cmdstan.ToolchainError as error:
        if engine == "cmdstan":
            raise StanError(f"{error}\nengine='stanli' needs no compiler.") from None
        warnings.warn(f"{error}\nSampling with stanli's NUTS instead.", stacklevel=stacklevel())
        return None


@contextmanager
def _cmdstan_log(shown: bool) -> Iterator[None]:
    import cmdstanpy

    logger = cmdstanpy.utils.get_logger()
    level = logger.level
    logger.setLevel(level if shown else logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _run_stanli(bound: BoundProgram, options: _Options) -> _Output:
    import stanli

    model = stanli.Model(
        mir=compile_mir(bound.program.code), data=to_json(bound.data), seed=MODEL_SEED
    )
    cpu, wall = time.process_time(), time.perf_counter()
    fit = model.sample(
        chains=options.chains,
        seed=options.seed,
        warmup=options.tune,
        samples=options.draws,
        delta=options.target_accept,
        max_depth=options.max_depth,
        inits=options.inits,
        parallel_chains=options.cores,
        refresh=max(1, (options.tune + options.draws) // 5) if options.progress else 0,
    )
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    columns = np.moveaxis(fit.sampler_stats, -1, 0)
    return _Output(fit.draws(), dict(zip(stanli.SAMPLER_COLUMNS, columns, strict=True)), cpu, wall)


def _run_cmdstan(binary: Path, bound: BoundProgram, options: _Options) -> _Output:
    import cmdstanpy

    def child_seconds() -> float:
        return os.times().children_user + os.times().children_system

    with _cmdstan_log(options.progress):
        model = cmdstanpy.CmdStanModel(exe_file=binary)
        with tempfile.TemporaryDirectory() as folder:
            data_file = Path(folder, "data.json")
            data_file.write_text(to_json(bound.data))
            inits: Any = options.inits
            cpu, wall = child_seconds(), time.perf_counter()
            fit = model.sample(
                data=str(data_file),
                chains=options.chains,
                parallel_chains=options.cores,
                # A build with threads would otherwise name its output in a way of its own.
                force_one_process_per_chain=True,
                seed=options.seed,
                iter_warmup=options.tune,
                iter_sampling=options.draws,
                adapt_engaged=options.tune > 0,
                adapt_delta=options.target_accept if options.tune else None,
                max_treedepth=options.max_depth,
                inits=None if inits is None else [bound.constrain(row) for row in inits],
                sig_figs=17,
                show_progress=options.progress,
                output_dir=folder,
            )
            cpu, wall = child_seconds() - cpu, time.perf_counter() - wall
            # Windows counts no time for children. A chain is one busy thread, and times itself.
            cpu = cpu or sum(map(_own_seconds, Path(folder).glob("*.csv")))
            table = fit.draws().swapaxes(0, 1)
    stats = {name: table[..., k] for k, name in enumerate(fit.column_names) if name.endswith("__")}
    return _Output(table[..., len(stats) :], stats, cpu, wall)


def _own_seconds(csv_file: Path) -> float:
    with csv_file.open(encoding="utf-8", errors="replace") as lines:
        totals = (re.match(r"#\s+(\S+) seconds \(Total\)", line) for line in lines)
        return sum(float(total[1]) for total in totals if total)
