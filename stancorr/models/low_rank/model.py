"""The model behind ``rank=``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stancorr.arguments import checked_seed, whole_number
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program
from stancorr.design import Design
from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording, listing
from stancorr.mcmc.scan import Job
from stancorr.memory import require_memory
from stancorr.models.distributions import Process
from stancorr.models.edits import changed_lines
from stancorr.results.low_rank_fit import LowRankFit, LowRankStudyFit
from stancorr.run.driver import Run, run_chains
from stancorr.run.workers import single_threaded_blas, usable_cores
from stancorr.types import Array

from . import labelling
from .cost import check_memory, working_bytes
from .point import Point
from .preparation import MOST_STEPS, prepare
from .recipe import PriorJob, ProgramJob, Recorder, SweepJob
from .stan_side import (
    INTERNAL,
    SHIPPED,
    check_outputs,
    shipped_is_intact,
    shipped_program,
    stan_position,
)
from .start import first_point

_INFERRED = Process()
_EDIT = (
    f"To change a prior, edit a copy of stancorr.stan_path({SHIPPED!r}) and pass it as stan_file."
)


class LowRankModel:
    """A full steady correlation matrix, and ``rank`` spatial patterns along which it changes.

    `DynamicModel` and `StudyModel` build it when they are given ``rank=``, and describe the
    options. ``mean`` is inferred or known numbers, ``sd`` is inferred or "steady", and ``design``
    may have factors only.
    """

    def __init__(
        self,
        recording: Recording,
        rank: int,
        *,
        design: Design | None = None,
        mean: Process | ArrayLike = _INFERRED,
        sd: Process | ArrayLike = _INFERRED,
        likelihood: Literal["normal", "student-t"] = "normal",
        weight: Literal["auto"] | float | None = "auto",
        stan_file: str | os.PathLike[str] | None = None,
        data: Mapping[str, Any] | None = None,
        backend: Literal["stanli", "native"] = "stanli",
    ) -> None:
        rank, (_, times, channels) = whole_number("rank", rank, 1), recording.y.shape
        _check_options(design, sd, likelihood, backend)
        known_mean, given_weight = _known_mean(mean, recording), _given_weight(weight)
        if 1 < channels <= rank:
            raise ValueError(f"rank must be less than the {channels} channels, but is {rank}.")
        working = working_bytes(recording.y.size, min(times, MOST_STEPS), channels)
        require_memory(working, "This model", "Use fewer channels or time points (decimate).")
        student_t = likelihood == "student-t"
        check_recording(recording, mean_known=known_mean is not None, robust=student_t)
        with single_threaded_blas():
            self._problem, self._layout, used = prepare(
                recording,
                design,
                rank=rank,
                known_mean=known_mean,
                weight=given_weight,
                student_t=student_t,
                sd_changes=isinstance(sd, Process),
            )
        self._recording, self._backend = recording, backend

        self._program = shipped_program() if stan_file is None else Program.from_file(stan_file)
        changes = [] if stan_file is None else changed_lines(shipped_program(), self._program)
        self._edited = bool(changes) or not shipped_is_intact()
        self._data = self._own_data(dict(data or {}))
        edits = []
        if self._edited:
            check_memory(self._problem, 0, 1, in_stan=True)
            check_outputs(self._program.bind(self._stan_data()), self._problem)
            edits = [f"The posterior is that of {self._program.name}."]
            edits += [f"  {line}" for line in changes]
        self._settings: dict[str, Any] = {
            "rank": rank,
            "likelihood": "edited" if self._edited else likelihood,
            "weight": used,
            "weight_source": "given" if given_weight else "estimated from the data",
            "mean": "estimated from the data" if known_mean is None else "given",
            "sd": "process" if isinstance(sd, Process) else "steady",
            "backend": backend,
        }
        if design is not None:
            self._settings |= {"formula": design.formula, "factors": dict(design.factors)}
        self._settings["description"] = labelling.describe(
            recording, self._problem, self._settings, edits
        )

    @property
    def weight(self) -> float:
        """The likelihood's weight: about the share of the observations that is independent."""
        return self._settings["weight"]

    def describe(self) -> str:
        """The likelihood and the priors in force."""
        return self._settings["description"]

    def sample(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 300,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> LowRankFit | LowRankStudyFit:
        """Draw from the posterior, and warn if the chains have not converged."""
        self._check_memory(chains, draws, cores, in_stan=self._edited)
        run = run_chains(
            self._job(),
            seed=seed,
            chains=chains,
            tune=tune,
            draws=draws,
            cores=cores,
            progress=progress,
            executor=executor,
            checkpoint=checkpoint,
        )
        return self._fit(run)

    def sample_prior(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 300,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
    ) -> LowRankFit | LowRankStudyFit:
        """Draw from the prior: independently, or for an edited program by MCMC."""
        self._check_memory(chains, draws, cores, in_stan=self._edited)
        problem = replace(self._problem, weight=0.0)
        job: Job = PriorJob(problem)
        if self._edited:
            job = ProgramJob(problem, self._first, self._program, self._data, self._backend)
        tune = whole_number("tune", tune, 0) if self._edited else 0
        run = run_chains(
            job, seed=seed, chains=chains, tune=tune, draws=draws, cores=cores, progress=progress
        )
        return self._fit(run, weight=0.0)

    def sample_nuts(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 1000,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        engine: Literal["auto", "cmdstan", "stanli"] = "auto",
        target_accept: float = 0.9,
        max_depth: int = 10,
    ) -> LowRankFit | LowRankStudyFit:
        """Sample the same program with Stan's NUTS: a check on `sample`, for small models."""
        self._check_memory(chains, 12 * whole_number("draws", draws, 1), cores, in_stan=True)
        bound = self._program.bind(self._stan_data())
        run = run_nuts(
            self._program,
            self._stan_data(),
            seed=checked_seed(seed),
            chains=chains,
            tune=tune,
            draws=draws,
            cores=cores,
            progress=progress,
            inits=np.tile(stan_position(bound, self._first), (chains, 1)),
            engine=engine,
            target_accept=target_accept,
            max_depth=max_depth,
            keep=[n for n, shape in bound.shapes.items() if all(shape) and n not in INTERNAL],
        )
        record, shape = Recorder(self._problem, self._first), run.draws["steady"].shape[:2]
        each = [record({k: v[at] for k, v in run.draws.items()}) for at in np.ndindex(shape)]
        stacked = {name: np.array([draw[name] for draw in each]) for name in each[0]}
        recorded = {name: v.reshape(shape + v.shape[1:]) for name, v in stacked.items()}
        return self._fit(run._replace(draws=recorded))

    @cached_property
    def _first(self) -> Point:
        with single_threaded_blas():
            return first_point(self._problem)

    def _job(self) -> Job:
        if self._edited:
            return ProgramJob(self._problem, self._first, self._program, self._data, self._backend)
        return SweepJob(self._problem, self._first)

    def _stan_data(self) -> dict[str, Any]:
        return self._problem.stan_data() | self._data

    def _own_data(self, data: dict[str, Any]) -> dict[str, Any]:
        supplied = self._problem.stan_data() if data else {}
        for name in data:
            if name in supplied or name not in self._program.data_names:
                why = "the model supplies" if name in supplied else "the program does not declare"
                raise ValueError(
                    f"data holds {name!r}, which {why}. Pass only the variables that you added to "
                    f"the data block of {self._program.name}."
                )
        return data

    def _check_memory(self, chains: int, draws: int, cores: int | None, in_stan: bool) -> None:
        chains, draws = whole_number("chains", chains, 1), whole_number("draws", draws, 1)
        cores = None if cores is None else whole_number("cores", cores, 1)
        check_memory(self._problem, chains * draws, usable_cores(cores, chains), in_stan)

    def _fit(self, run: Run, **settings: Any) -> LowRankFit | LowRankStudyFit:
        fit = labelling.to_fit(
            run,
            self._recording,
            self._problem,
            self._layout,
            self._settings | settings,
            self._program.source,
        )
        fit.warn_if_unconverged()
        return fit


def _check_options(design: Design | None, sd: object, likelihood: str, backend: str) -> None:
    for name, value, choices in (
        ("likelihood", likelihood, ("normal", "student-t")),
        ("backend", backend, ("stanli", "native")),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}.")
    if not isinstance(sd, Process | str) or sd not in (_INFERRED, "steady"):
        raise ValueError(
            "With rank=, the patterns change the sds too, so sd cannot be given or have a Process "
            "of its own. Leave it unset, or pass sd='steady' to let only the patterns change the "
            f"sds. {_EDIT}"
        )
    if design is not None and design.group is not None:
        raise ValueError(
            f"rank= cannot give each {design.group} its own curves, and pooling their trials would "
            f"make the bands too narrow. Fit each {design.group} apart with rank=, select a few "
            "channels and leave rank= out, or test all channels with stancorr.detect."
        )
    if design is not None and design.numbers:
        raise ValueError(
            f"With rank=, a formula can have only factors, but {listing(list(design.numbers))} is "
            "a number. Cut it into levels, select a few channels and leave rank= out, or test all "
            "channels with stancorr.detect."
        )


def _known_mean(mean: Any, recording: Recording) -> Array | None:
    if isinstance(mean, Process):
        if mean != _INFERRED:
            raise ValueError(
                "With rank=, the mean is estimated first and plugged in, so it takes no Process. "
                "Leave it unset, or give it as numbers."
            )
        return None
    shape = recording.y.shape[1:]
    try:
        values = np.broadcast_to(np.array(mean, dtype=float), shape)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"A given mean must be one finite number, one per channel ({shape[1]},), or one per "
            f"time and channel {shape}, but is {mean!r}."
        )
    return values


def _given_weight(weight: object) -> float | None:
    """None stands for "auto"."""
    if isinstance(weight, str) and weight == "auto":
        return None
    if weight is None or weight is False:
        return 1.0
    if isinstance(weight, Real) and weight is not True and 0 < float(weight) <= 1:
        return float(weight)
    raise ValueError(
        f"weight must be 'auto', None (no weight) or a number in (0, 1], but is {weight!r}."
    )
