"""``stan/models/steady.stan`` or a copy, with its data, its samplers and its labelled draws."""

import hashlib
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from stancorr.bridge.nuts import run_nuts
from stancorr.design import Design
from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording
from stancorr.memory import require_memory
from stancorr.models.adaptive.programs import choose_program, model_lines
from stancorr.models.adaptive.reported import choose_rows, subjects_draws
from stancorr.models.adaptive.subjects import replicates
from stancorr.models.distributions import Process
from stancorr.models.edits import ProgramOptions, own_data
from stancorr.models.rhythm import Banded
from stancorr.models.units import choose_units
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.results.fit import Fit
from stancorr.results.study_fit import StudyFit
from stancorr.results.tree import build_tree, pair_coords
from stancorr.run.audit import Audit, run_audited
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import single_threaded_blas

from .estimates import estimate
from .problem import pose
from .recipe import SteadyJob, ThroughStan

_SHIPPED = "models/steady.stan"
_THINNING = 4  # Subjects' draws are nearly independent, so a large study keeps fewer of them.
_DIMS = {
    "corr": ["cell", "pair"],
    "imag": ["cell", "pair"],
    "slope": ["cell", "covariate", "pair"],
    "slope_imag": ["cell", "covariate", "pair"],
    "unit_corr": ["unit", "pair"],
    "unit_imag": ["unit", "pair"],
    "unit_sd": ["effect", "pair"],
    "mean": ["cell", "channel"],
    "sd": ["cell", "channel"],
}
_METHODS = (
    "Each cell's correlation matrix was taken as steady, and summarised by its symmetric square "
    "root, with standard errors from a jackknife over trials or blocks of time. A normal linear "
    "model of those roots was fitted along the principal axes of their variation."
)


class SteadyModel:
    """`StudyModel` documents the options. With ``banded``, the recording is that of the band."""

    weight = 1.0

    def __init__(
        self,
        recording: Recording,
        design: Design,
        options: ProgramOptions,
        mean: Any,
        banded: Banded | None,
        *,
        is_study: bool,
    ) -> None:
        backend = options.backend
        check_recording(recording, mean_known=not isinstance(mean, Process))
        self._recording, self._design, self._banded = recording, design, banded
        self._is_study, self._backend = is_study, backend
        self._program, self._changes = choose_program(_SHIPPED, options.stan_file, False)
        y, cells, channels = recording.y, replicates(design), len(recording.channels)
        centring: Any = "zero"
        regressed = None
        if banded and banded.imag is not None:
            y, centring = y + 1j * banded.imag, "removed" if banded.centred else "zero"
        elif not isinstance(mean, Process):
            y = y - choose_units(recording, mean, 1, standardise=False).centre
        elif design.regressors:  # A response to one that the formula lacks would pass for coupling.
            y = recording.regress(list(recording.regressors)).y
            regressed = np.stack(list(recording.regressors.values()), axis=2)
        else:
            centring = "to remove"
        self._regressed = regressed is not None
        self._reported = choose_rows(design, cells, _THINNING * channels * (channels - 1) // 2)
        size = np.nanmax(abs(y), axis=(0, 1))  # so that squares neither vanish nor overflow
        with single_threaded_blas():
            found = estimate(y / size, design, recording.channels, centring, regressed)
            problem = pose(found, channels, self._reported.design, self._reported.rows.cells)
        self.problem = replace(problem, log_scale=problem.log_scale + np.log(size))
        program, supplied = self._program, problem.stan_data()
        self._data = own_data(program, options.data, supplied)
        checked = program.check(supplied | self._data)
        digest = hashlib.sha256(f"steady {program.source} {centring} {backend}".encode())
        parts = y, cells, design.fixed, design.random, *design.regressors.values()
        for part in (*parts, *(checked[name] for name in sorted(self._data))):
            digest.update(np.ascontiguousarray(part).tobytes())
        self._identity = digest.hexdigest()

    def describe(self) -> str:
        design, problem, y = self._design, self.problem, self._recording.y
        sizes = "{} trials x {} times x {} channels".format(*y.shape)
        missing = f", {np.isnan(y).sum()} values missing" * bool(np.isnan(y).any())
        lines = [f"{'Study' if self._is_study else 'Dynamic'}Model, steady: {sizes}{missing}"]
        if self._is_study:
            lines += [f"  formula: {design.formula}", f"  columns: {', '.join(design.columns)}"]
        if design.group is not None:
            own = ", ".join(design.random_columns)
            lines.append(f"  each {design.group}, of {len(design.group_levels)}, has: {own}")
        lines += [f"  {step}" for step in self._banded.steps()] if self._banded else []
        if self._regressed:
            lines.append(f"  each trial's mean follows {', '.join(self._recording.regressors)}")
        lines += [
            f"  {len(problem.count)} estimate(s) along {len(problem.axes)} axes, with errors from "
            "the jackknife",
            f"The model block of {self._program.name}",
            *model_lines(self._program),
        ]
        if changes := self._changes:
            lines += [f"Your edits to {_SHIPPED}", *(f"  {line}" for line in changes)]
        return "\n".join(lines)

    def check_memory(self, draws: int, workers: int) -> None:
        problem, rows = self.problem, self._reported.rows
        matrices = rows.cells * (1 + len(rows.steps)) + problem.cells.n_random + rows.turns.shape[1]
        stored = 4 * draws * matrices * len(problem.centre)
        advice = f"Its draws take {stored / 1e9:.1f} GB. Use fewer channels or fewer draws."
        working = 2000 * problem.estimate.size + 100 * problem.axes.size
        require_memory(stored, "This fit", advice, per_worker=working, workers=workers)

    def plan(self, prior_only: bool, judge: str) -> tuple[SteadyJob, Audit | None]:
        """Stan judges every move of an edited program, and audits the shipped one's."""
        problem, program = replace(self.problem, weight=float(not prior_only)), self._program
        data, identity = problem.stan_data() | self._data, f"{self._identity} {prior_only} {judge}"
        job = SteadyJob(problem, self._reported.rows, program, data, self._backend, identity)
        audit = job.audit(program.bind(data, self._backend))  # which refuses an unusable edit
        return (job, None) if self._changes or judge == "stan" else (replace(job, data=None), audit)

    def sample(self, options: Sampling) -> Fit:
        run = run_audited(partial(self.plan, options.prior_only), options)
        return self._label(run, float(not options.prior_only))

    def sample_nuts(self, options: Nuts) -> Fit:
        """Chains start where the default sampler's do."""
        job, rng = self.plan(False, "stan")[0], np.random.default_rng(options.seed)
        assert job.data is not None
        stan = ThroughStan(job, job.program.bind(job.data))
        sampler = job.sampler(stan)
        points = (sampler.walker(sampler.start(rng)).point for _ in range(options.chains))
        starts, turns = np.array([stan.position(point) for point in points]), count()
        run = run_nuts(job.program, job.data, inits=starts, **vars(options))
        return self._label(run.recorded(lambda x: job.convert(x, next(turns) % options.draws)), 1.0)

    def _label(self, run: Run, weight: float) -> Fit:
        recording, design, draws, units = self._recording, self._design, dict(run.draws), {}
        for name in ("unit_corr", "unit_imag"):
            if name in draws:
                units[name] = subjects_draws(draws.pop(name), draws["turn"], self._reported.rows)
        draws.pop("turn", None)
        draws["mean"] = np.broadcast_to(np.nanmean(recording.y, axis=(0, 1)), draws["sd"].shape)
        dims, channels = _DIMS, len(recording.channels)
        settings: dict[str, Any] = {
            "steady": True,
            "likelihood": "edited" if self._changes else "normal",
            "weight": weight,
            "backend": self._backend,
            "order": list(range(channels)),
            "trials": len(recording.y),
            "methods": _METHODS,
            "description": self.describe(),
        }
        settings |= self._banded.settings(_METHODS) if self._banded else {}
        if self._is_study:
            factors = {name: list(levels) for name, levels in design.factors.items()}
            settings |= {"formula": design.formula, "factors": factors, "group": design.group}
        else:
            draws = {name: x[:, :, 0] if name in dims else x for name, x in draws.items()}
            dims = {name: names[1:] for name, names in dims.items()}
        tree = build_tree(
            run,
            {name: draws[name] for name in (*dims, *draws) if name in draws},
            dims=dims,
            coords={
                "channel": list(recording.channels),
                "covariate": list(design.numbers),
                "effect": list(design.random_columns),
                **self._reported.coords(),
                **pair_coords(recording.channels, *np.tril_indices(channels, -1)),
            },
            kind="study" if self._is_study else "dynamic",
            settings=settings,
            stan_source=self._program.source,
            units={name: own for name, own in units.items() if own.size},
        )
        return StudyFit(tree) if self._is_study else DynamicFit(tree)
