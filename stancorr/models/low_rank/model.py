"""The model behind ``rank=``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stancorr.arguments import check_choice, given_weight, whole_number
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program
from stancorr.design import Design
from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording
from stancorr.mcmc.scan import Job
from stancorr.memory import require_memory
from stancorr.models.distributions import Process
from stancorr.models.edits import changed_lines, own_data
from stancorr.models.units import choose_units
from stancorr.results.low_rank_fit import LowRankFit, LowRankStudyFit
from stancorr.run.driver import Run, run_chains
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import single_threaded_blas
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
_WITHOUT_RANK = (
    "Or keep the formula: test all channels with stancorr.detect, then select a few and leave "
    "rank= out."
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
        known_mean, given = _known_mean(mean, recording), given_weight(weight)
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
                weight=given,
                student_t=student_t,
                sd_changes=isinstance(sd, Process),
            )
        self._recording, self._backend = recording, backend

        self._program = shipped_program() if stan_file is None else Program.from_file(stan_file)
        changes = [] if stan_file is None else changed_lines(shipped_program(), self._program)
        self._edited = bool(changes) or not shipped_is_intact()
        self._data = own_data(self._program, data, self._problem.stan_data() if data else ())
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
            "weight_source": "given" if given else "estimated from the data",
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

    def check_memory(self, draws: int, workers: int) -> None:
        """``draws`` counts over all chains."""
        check_memory(self._problem, draws, workers, in_stan=self._edited)

    def sample(self, options: Sampling) -> LowRankFit | LowRankStudyFit:
        """The prior is drawn independently, or for an edited program by MCMC."""
        if not options.prior_only:
            return self._fit(run_chains(self._job(), options))
        problem = replace(self._problem, weight=0.0)
        if not self._edited:
            return self._fit(run_chains(PriorJob(problem), replace(options, tune=0)), weight=0.0)
        job = ProgramJob(problem, self._first, self._program, self._data, self._backend)
        return self._fit(run_chains(job, options), weight=0.0)

    def sample_nuts(self, options: Nuts) -> LowRankFit | LowRankStudyFit:
        """Sample the same program with Stan's NUTS."""
        # NUTS returns every variable of the program, in double precision.
        count = 12 * options.chains * options.draws
        check_memory(self._problem, count, options.processes, in_stan=True)
        bound = self._program.bind(self._stan_data())
        run = run_nuts(
            self._program,
            self._stan_data(),
            inits=np.tile(stan_position(bound, self._first), (options.chains, 1)),
            keep=[n for n, shape in bound.shapes.items() if all(shape) and n not in INTERNAL],
            **vars(options),
        )
        return self._fit(run.recorded(Recorder(self._problem, self._first)))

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

    def _fit(self, run: Run, **settings: Any) -> LowRankFit | LowRankStudyFit:
        return labelling.to_fit(
            run,
            self._recording,
            self._problem,
            self._layout,
            self._settings | settings,
            self._program.source,
        )


def _check_options(design: Design | None, sd: object, likelihood: str, backend: str) -> None:
    check_choice("likelihood", likelihood, ("normal", "student-t"))
    check_choice("backend", backend, ("stanli", "native"))
    if not isinstance(sd, Process | str) or sd not in (_INFERRED, "steady"):
        raise ValueError(
            "With rank=, the patterns change the sds too, so sd cannot be given or have a Process "
            "of its own. Leave it unset, or pass sd='steady' to let only the patterns change the "
            f"sds. {_EDIT}"
        )
    if design is not None and design.group is not None:
        raise ValueError(
            f"rank= cannot give each {design.group} its own curves, and pooling their trials would "
            f"make the bands too narrow. Fit each {design.group} apart with rank=, from "
            f"recording.select(trials=...) and without the term in brackets. {_WITHOUT_RANK}"
        )
    if design is not None and design.numbers:
        name = next(iter(design.numbers))
        raise ValueError(
            f"With rank=, a formula can have only factors, but {name!r} is a number. If it has few "
            f"values, write C({name}); if not, cut it into levels, as pandas.qcut does. "
            f"{_WITHOUT_RANK}"
        )


def _known_mean(mean: Any, recording: Recording) -> Array | None:
    if not isinstance(mean, Process):
        return choose_units(recording, mean, _INFERRED, standardise=False).centre
    if mean != _INFERRED:
        raise ValueError(
            "With rank=, the mean is estimated first and plugged in, so it takes no Process. "
            "Leave it unset, or give it as numbers."
        )
    return None
