"""The model behind ``rank=``."""

import warnings
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stancorr.arguments import given_weight, whole_number
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import BoundProgram, Program, stan_path
from stancorr.design import Design
from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording
from stancorr.memory import require_memory
from stancorr.models.distributions import Process
from stancorr.models.edits import ProgramOptions, changed_lines, own_data
from stancorr.models.units import choose_units
from stancorr.results.low_rank_fit import LowRankFit, LowRankStudyFit
from stancorr.run.audit import Audit, run_audited
from stancorr.run.driver import Run, run_chains
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import single_threaded_blas
from stancorr.types import Array
from stancorr.user import stacklevel

from . import labelling, stan_side
from .cost import check_memory, working_bytes
from .point import Point, draw_prior
from .preparation import MOST_STEPS, prepare
from .problem import Problem
from .recipe import LowRankJob, Moves
from .recorder import INTERNAL, Recorder
from .stan_side import stan_position
from .start import first_point

_INFERRED = Process()
# Stan checks the shipped program on at most so many values: before sampling, and during it.
_PROBED_VALUES, _AUDITED_VALUES = 20_000, 2_000_000


class LowRankModel:
    """A full steady correlation matrix, and ``rank`` spatial patterns along which it changes.

    `DynamicModel` and `StudyModel` build it when they are given ``rank=``, and describe the
    options. ``mean`` is inferred or known numbers, and ``sd`` is inferred or "steady".
    """

    def __init__(
        self,
        recording: Recording,
        rank: int,
        design: Design | None,
        options: ProgramOptions,
        mean: Process | ArrayLike,
        sd: Process | ArrayLike,
    ) -> None:
        likelihood, weight, stan_file, data, backend = options
        rank, (_, times, channels) = whole_number("rank", rank, 1), recording.y.shape
        name = stan_side.shipped_name(design is not None and design.group is not None)
        _check_options(name, sd)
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

        shipped = Program.from_file(stan_path(name))
        self._program = shipped if stan_file is None else Program.from_file(stan_file)
        self._data = own_data(self._program, data, self._problem.stan_data() if data else ())
        with single_threaded_blas():
            self._choose_route(whole=stan_file is not None, mean_known=known_mean is not None)
        changes = changed_lines(shipped, self._program)
        self._settings: dict[str, Any] = {
            "rank": rank,
            "likelihood": "edited" if self._difference else likelihood,
            "weight": used,
            "weight_source": "given" if given else "estimated from the data",
            "mean": "estimated from the data" if known_mean is None else "given",
            "sd": "process" if isinstance(sd, Process) else "steady",
            "backend": backend,
        }
        if design is not None:
            self._settings |= {"formula": design.formula, "factors": dict(design.factors)}
            self._settings["group"] = design.group
        self._settings["description"] = labelling.describe(
            recording, self._problem, self._settings, self._route(changes)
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
        check_memory(self._problem, draws, workers, in_stan=not self._own_outputs)

    def sample(self, options: Sampling) -> LowRankFit | LowRankStudyFit:
        """The prior is drawn independently, or for an edited program by MCMC."""
        if not options.prior_only:
            return self._fit(run_audited(self._plan, options))
        problem = replace(self._problem, weight=0.0)
        if self._difference:
            return self._fit(run_chains(self._job("gradient", problem), options), weight=0.0)
        job = self._job("prior", problem)
        return self._fit(run_chains(job, replace(options, tune=0)), weight=0.0)

    def sample_nuts(self, options: Nuts) -> LowRankFit | LowRankStudyFit:
        """Sample the same program with Stan's NUTS."""
        # NUTS returns every variable of the program, in double precision.
        count = 12 * options.chains * options.draws
        check_memory(self._problem, count, options.processes, in_stan=True)
        data, recorder = self._problem.stan_data() | self._data, self._recorder(self._first)
        bound, rng = self._program.bind(data), np.random.default_rng(options.seed)
        inits = np.tile(stan_position(bound, self._problem, self._first), (options.chains, 1))
        keep = [name for name, shape in bound.shapes.items() if all(shape) and name not in INTERNAL]
        run = run_nuts(self._program, data, inits=inits, keep=keep, **vars(options))
        numbers = cycle(range(options.draws))
        return self._fit(run.recorded(lambda variables: recorder(variables, next(numbers), rng)))

    @cached_property
    def _first(self) -> Point:
        with single_threaded_blas():
            return first_point(self._problem)

    def _plan(self, judge: str) -> tuple[LowRankJob, Audit | None]:
        if self._difference or judge == "stan":
            check_memory(self._problem, 0, 1, in_stan=True)
            return self._job("gradient", self._problem), None
        part = self._problem if self._whole else self._problem.thinned(_AUDITED_VALUES)
        checks = {"whole": part is self._problem, "outputs": self._own_outputs}
        audit = stan_side.audit(self._bind(part), part, self._first, **checks)
        return self._job("blocks", self._problem), audit

    def _job(self, moves: Moves, problem: Problem) -> LowRankJob:
        first = draw_prior(problem, np.random.default_rng(0)) if moves == "prior" else self._first
        recorder = self._recorder(None if moves == "prior" else first)
        stan = self._program, self._data, self._backend, self._own_outputs and moves != "gradient"
        return LowRankJob(moves, problem, first, recorder, *stan)

    def _bind(self, problem: Problem) -> BoundProgram:
        return self._program.bind(problem.stan_data() | self._data, self._backend)

    def _recorder(self, first: Point | None) -> Recorder:
        return Recorder(self._problem, self._layout.labels, self._layout.scale, first)

    def _choose_route(self, *, whole: bool, mean_known: bool) -> None:
        """By what the program computes: on the ``whole`` data, or on a part until the audit."""
        problem, (trial, time) = self._problem, self._layout.origin
        offered = {"trial": trial + 1, "time": time + 1}
        offered["recorded"] = np.nan_to_num(self._recording.y[trial, time])
        declared = self._program.data_names
        self._data = {name: x for name, x in offered.items() if name in declared} | self._data
        self._whole = whole or bool(self._data)
        if self._whole:
            check_memory(problem, 0, 1, in_stan=True)
        else:
            problem = problem.thinned(_PROBED_VALUES)

        bound, points = self._bind(problem), stan_side.probes(problem)
        stan_side.check_outputs(bound, problem, points[0])
        self._difference = stan_side.difference(bound, problem, points)
        same = not self._difference and stan_side.same_outputs(bound, problem, points[1])
        self._own_outputs = same
        if self._difference and not mean_known:
            # A density with no mean is the same for any data as for their negatives.
            position = stan_position(bound, problem, points[0])
            y = np.random.default_rng(0).standard_normal(problem.y.shape)
            up, down = (self._bind(replace(problem, y=x)).log_density(position) for x in (y, -y))
            if not np.isclose(up, down, rtol=1e-10):
                warnings.warn(
                    f"{self._program.name} seems to give y a mean, but with rank= the mean has "
                    "already been estimated and taken out of y. Pass mean=0 to leave it in.",
                    stacklevel=stacklevel(),
                )

    def _route(self, changes: list[str]) -> list[str]:
        name, why = self._program.name, self._difference
        lines = [f"NUTS on Stan's gradient of {name}, which suits small models: {why}"]
        if not why:
            lines = [f"blocks of a compiled copy of {name}, as its density on these data is Stan's"]
        if not why and not self._own_outputs:
            lines.append("Stan computes each draw's variables, which were edited")
        edits = ["Your edits, which the lines below leave out", *(f"  {x}" for x in changes)]
        return ["Sampler", *(f"  {line}" for line in lines), *edits * bool(changes)]

    def _fit(self, run: Run, **settings: Any) -> LowRankFit | LowRankStudyFit:
        return labelling.to_fit(
            run,
            self._recording,
            self._recorder(None),
            self._layout,
            self._settings | settings,
            self._program.source,
        )


def _check_options(name: str, sd: object) -> None:
    if not isinstance(sd, Process | str) or sd not in (_INFERRED, "steady"):
        raise ValueError(
            "With rank=, the patterns change the sds too, so sd cannot be given or have a Process "
            "of its own. Leave it unset, or pass sd='steady' to let only the patterns change the "
            f"sds. To change a prior, edit a copy of stancorr.stan_path({name!r}) and pass it as "
            "stan_file."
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
