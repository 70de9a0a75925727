"""What `DynamicModel` and `StudyModel` share: an adaptive program, its data and its samplers."""

import hashlib
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.design.cells import Cells
from stancorr.geometry.structure import Structure
from stancorr.gp.spectral import build_basis
from stancorr.mcmc.basis_curves.rehearsal import rehearse
from stancorr.memory import require_memory
from stancorr.models.edits import own_data
from stancorr.models.noise.influence import FEWEST_REPLICATES, fast_evoked
from stancorr.models.noise.survey import survey
from stancorr.results.mixing import MIN_DRAWS, mixing_of
from stancorr.run.driver import Run, run_chains
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import import_early, single_threaded_blas, spare_worker
from stancorr.types import Array

from . import shortcuts
from .layout import Layout
from .nuts import run_baseline
from .problem import Problem
from .programs import choose_program, model_lines
from .recipe import AdaptiveJob
from .recorder import Rows, check_generated
from .through_stan import StanLikelihood

_BYTES_PER_STAN_TERM = 200  # a value and an adjoint for each intermediate


class AdaptiveModel:
    """Samplers that return a `Run` on the standardised scale.

    ``y`` (trial, time, channel) is standardised, in the user's channel order. Trials with the same
    number in ``replicates`` differ by noise alone. ``reported`` is None outside a study.

    Attributes
    ----------
    evoked
        For each number in ``replicates``, the part of its mean (time, channel) that is too fast
        for the basis and was taken out of the data, or 0.
    """

    def __init__(
        self,
        y: Array,
        times: Array,
        structure: Structure,
        cells: Cells,
        replicates: Array,
        reported: tuple[Array, Rows] | None,
        *,
        inferred: tuple[bool, bool],
        likelihood: str,
        weight: float | None,
        stan_file: str | os.PathLike[str] | None,
        data: Mapping[str, Any] | None,
        backend: str,
    ) -> None:
        self._shipped = f"models/{'dynamic' if reported is None else 'study'}.stan"
        self._student_t, self._backend = likelihood == "student-t", backend
        self._chosen = choose_program(self._shipped, stan_file, self._student_t)
        self.program, self._weight_given = self._chosen.program, weight is not None
        design, self.rows = reported or (
            np.ones((1, 1)),
            Rows(1, np.zeros(0), np.zeros((1, 0), int)),
        )
        digest = hashlib.sha256(f"{self.program.source} {inferred} {weight}".encode())
        for part in (y, times, structure.order, structure.first, cells.of_trial, cells.design):
            digest.update(np.ascontiguousarray(part).tobytes())
        with single_threaded_blas():
            basis, y = build_basis(times), y.copy()
            self.evoked: dict[int, Array | float] = dict.fromkeys(np.unique(replicates), 0.0)
            for number in self.evoked:
                members = replicates == number
                if inferred[0] and members.sum() >= FEWEST_REPLICATES:
                    self.evoked[number] = fast_evoked(y[members], basis.functions)
                    y[members] -= self.evoked[number]
            inputs = y[..., structure.order], times, basis, structure, cells
            found = survey(
                *inputs,
                replicates,
                mean_known=not inferred[0],
                robust=self._student_t,
                weight=weight,
            )
        self.problem = Problem(*inputs, inferred, *found, design, reported is not None)
        supplied = self.problem.stan_data(self.problem.trials(), np.ones(len(cells.count)))
        self._data = own_data(self.program, data, supplied)
        if self._chosen.changes or self._data:
            checked = self.program.check(supplied | self._data)
            digest.update(b"".join(checked[name].tobytes() for name in sorted(self._data)))
        self._identity = digest.hexdigest()

    @property
    def weight(self) -> float:
        return self.problem.weight

    def settings(self) -> dict[str, Any]:
        family = "student-t" if self._student_t else "normal"
        source = "given" if self._weight_given else "estimated from the data"
        sentences = [
            "Each pair's curve was the sum of a steady level, a Matérn 5/2 process with partly "
            "pooled scales of its own, and a few sparse episodes."
        ]
        if self._has_noise:
            sentences.append("Noise that is stronger at slow time scales had a term of its own.")
        if self.weight < 1:
            sentences.append(
                f"The likelihood was raised to the power {self.weight:.3g} ({source}), to allow "
                "for dependence between neighbouring samples."
            )
        return {
            "prior": "adaptive",
            "likelihood": "edited" if self._chosen.changes else family,
            "weight": self.weight,
            "weight_source": source,
            "methods": " ".join(sentences),
        }

    def processes(self) -> dict[str, dict[str, Any]]:
        """The kinds of curve that are inferred, with the kernel of their smooth parts."""
        on = zip(("mean", "sd", "corr"), (*self.problem.inferred, True), strict=True)
        return {name: {"kernel": "matern", "smoothness": 2.5, "level": 1.0} for name, x in on if x}

    def describe(self) -> list[str]:
        """What Python adds to the program, and then the program's own model block."""
        problem, changes = self.problem, self._chosen.changes
        lines = ["Noise", f"  weight = {self.weight:.3g} ({self.settings()['weight_source']})"]
        if self._has_noise:
            slow = problem.noise[-problem.pairs :] ** 2 * len(problem.times) * self.weight
            lines.append(f"  slow noise adds up to {slow.max():.3g} times as much variance")
        lines += [
            "Curves (channels standardised, time scaled to [0, 1])",
            f"  sums of {len(problem.basis.frequency)} basis functions, with Matern(5/2) priors",
        ]
        if any(np.any(part) for part in self.evoked.values()):
            lines.append("  a mean that is too fast for them is taken from the trials' average")
        lines += [f"The model block of {self.program.name}", *model_lines(self.program)]
        if changes:
            lines += [f"Your edits to {self._shipped}", *(f"  {line}" for line in changes)]
        return lines

    def check_memory(self, draws: int, workers: int) -> None:
        problem, rows = self.problem, self.rows
        curves = rows.cells * len(problem.curves) + len(rows.steps) * problem.pairs
        stored = 8 * draws * len(problem.times) * (curves + rows.turns.shape[1] * problem.pairs / 2)
        working = 8 * (4 * problem.y.size + 30 * problem.pilot.size)
        if not self._chosen.same_form:
            terms = (problem.channels + problem.pairs) * problem.y[..., 0].size
            working += _BYTES_PER_STAN_TERM * terms
        fixes = "fewer channels, rank= or band=, fewer time points (decimate), or fewer "
        fixes += "draws" if stored > workers * working else "cores"
        advice = f"Its draws take {stored / 1e9:.1f} GB. Use {fixes}."
        require_memory(stored, "This fit", advice, per_worker=working, workers=workers)

    def sample(self, options: Sampling) -> Run:
        if pool := spare_worker(options.cores, options.chains, options.executor):
            pool.submit(import_early, AdaptiveJob.__module__)
        job = self.job(prior_only=options.prior_only, helper=pool)
        import_early("stancorr.results.fit")  # while the workers are still starting
        return run_chains(job, options)

    def sample_nuts(self, options: Nuts) -> Run:
        job = self.job()
        with single_threaded_blas():
            data = job.data or self._fewest_data(job.problem, job.layout)
            return run_baseline(job, data, options)

    def job(self, *, prior_only: bool = False, helper: Executor | None = None) -> AdaptiveJob:
        """The recipe for the chains, by the fastest route that gives the program's density.

        In a first fit, ``helper`` compiles the sampler while this process compiles the rest.
        """
        problem = replace(self.problem, weight=0.0) if prior_only else self.problem
        data: dict[str, Any] | None = None
        with single_threaded_blas():
            compiled = False
            if self._chosen.same_form:
                small, trials = shortcuts.sample_of(problem)
                bound = self.program.bind(self._stan_data(small, trials), self._backend)
                layout = Layout(problem, bound)
                if helper is not None:
                    helper.submit(rehearse, layout.terms, layout.priors, layout.blocks)
                    mixing_of(np.zeros((1, MIN_DRAWS)))
                compiled = shortcuts.compiled_agrees(small, trials, layout, bound)
            if not compiled:
                bound = self.program.bind(self._stan_data(problem, problem.trials()), self._backend)
                check_generated(problem, bound, len(problem.reported))
                layout = Layout(problem, bound)
                zeros = np.zeros(layout.used.shape), np.zeros(len(layout.extras))
                if cause := bound.explain(layout.position(layout.typical, *zeros)):
                    raise StanError(
                        "The density must be finite for flat curves, with your own parameters at 0 "
                        f"on Stan's unconstrained scale. {cause}"
                    )
                data = self._fewest_data(problem, layout, bound)
        identity = f"{self._identity} {prior_only}"
        options = self._student_t, self._backend, identity
        return AdaptiveJob(problem, self.rows, layout, self.program, data, *options)

    @property
    def _has_noise(self) -> bool:
        return bool(self.problem.noise[-self.problem.pairs :].any())

    def _stan_data(
        self, problem: Problem, trials: dict[int, Array], factors: Array | float = 1.0
    ) -> dict[str, Any]:
        supplied = problem.stan_data(trials, np.full(len(trials), problem.weight) * factors)
        return supplied | self._data

    def _fewest_data(
        self, problem: Problem, layout: Layout, bound: BoundProgram | None = None
    ) -> dict[str, Any]:
        """Condensed trials if they have the density of ``bound``, or else the trials."""
        trials = problem.trials()
        few = {cell: shortcuts.condense(y) for cell, y in trials.items()}
        factors = np.array([len(trials[cell]) / len(few[cell]) for cell in trials])
        whole, condensed = self._stan_data(problem, trials), self._stan_data(problem, few, factors)
        if self._student_t or factors.max() == 1:
            return whole
        if not self._chosen.changes:
            return condensed
        try:
            first = bound or self.program.bind(whole, self._backend)
            second = self.program.bind(condensed, self._backend)
            if first.shapes != second.shapes:
                return whole
        except StanError:  # The program has data of its own for each trial.
            return whole
        sides = (StanLikelihood(layout, side) for side in (first, second))
        return condensed if shortcuts.agree(layout, *sides) else whole
