"""Stan's own sampler, from CmdStan or from stanli, on the programs that our samplers use."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stancorr.arguments import checked_seed, whole_number
from stancorr.run.driver import Run
from stancorr.run.workers import usable_cores
from stancorr.types import Array

from .backends import MODEL_SEED, cached_build, compile_mir, describe_toolchain
from .data import to_json
from .program import BoundProgram, Program, StanError, unpack

ENGINES = ("auto", "cmdstan", "stanli")
_OLDEST_CMDSTAN = (2, 37)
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
    where it is installed and stanli otherwise; the run's ``sampler`` says which.
    """
    seed, chains = checked_seed(seed), whole_number("chains", chains, 1)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    engine = _choose_engine(engine)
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
    try:
        output = (_run_cmdstan if engine == "cmdstan" else _run_stanli)(bound, options)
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
        sampler=f"NUTS ({engine})",
    )


def _choose_engine(engine: str) -> str:
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {engine!r}.")
    if engine == "stanli":
        return engine
    try:
        import cmdstanpy

        folder = cmdstanpy.cmdstan_path()
        if (cmdstanpy.cmdstan_version() or _OLDEST_CMDSTAN) < _OLDEST_CMDSTAN:
            raise ValueError(f"The CmdStan in {folder} is too old.")
    except (ImportError, ValueError) as error:
        if engine == "auto":
            return "stanli"
        raise ValueError(
            "engine='cmdstan' needs CmdStan 2.37 or newer. Set CMDSTAN to its folder, install it "
            f"with `python -m cmdstanpy.install_cmdstan`, or use engine='stanli'. ({error})"
        ) from None
    return "cmdstan"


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


def _run_cmdstan(bound: BoundProgram, options: _Options) -> _Output:
    import cmdstanpy

    def build(stan_file: Path) -> Path:
        try:
            return Path(cmdstanpy.compile_stan_file(stan_file))
        except ValueError as error:
            raise RuntimeError(f"CmdStan cannot compile it; try engine='stanli'. {error}") from None

    def child_seconds() -> float:
        return os.times().children_user + os.times().children_system

    logger = cmdstanpy.utils.get_logger()
    level = logger.level
    logger.setLevel(level if options.progress else logging.ERROR)
    try:
        toolchain = describe_toolchain(cmdstanpy.cmdstan_path(), str(cmdstanpy.cmdstan_version()))
        model = cmdstanpy.CmdStanModel(exe_file=cached_build(bound.program.code, toolchain, build))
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
            table = fit.draws().swapaxes(0, 1)
    finally:
        logger.setLevel(level)
    stats = {name: table[..., k] for k, name in enumerate(fit.column_names) if name.endswith("__")}
    return _Output(table[..., len(stats) :], stats, cpu, wall)
