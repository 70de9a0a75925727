"""What `DynamicModel` and `StudyModel` share: an adaptive program, its data and its samplers."""

import hashlib
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from stancorr.arguments import given_weight
from stancorr.design.cells import Cells
from stancorr.gp.spectral import build_basis
from stancorr.memory import require_memory
from stancorr.models.edits import ProgramOptions, own_data
from stancorr.models.noise.influence import FEWEST_REPLICATES, fast_evoked
from stancorr.models.noise.survey import survey
from stancorr.run.audit import Audit, run_audited
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import import_early, single_threaded_blas, spare_worker
from stancorr.structures.base import Covariance
from stancorr.types import Array

from .evoked import WORDS
from .kept import with_process
from .nuts import run_baseline
from .problem import Problem
from .programs import choose_program, model_lines
from .recipe import AdaptiveJob
from .recorder import Rows
from .route import BYTES_PER_TERM, Route, stan_terms


class AdaptiveModel:
    """A covariance structure, a design and a program. It returns runs on the standardised scale.

    ``y`` (trial, time, channel) is standardised, in the user's channel order. Trials with the same
    number in ``replicates`` differ by noise alone. ``reported`` is None outside a study.
    """

    def __init__(
        self,
        y: Array,
        times: Array,
        covariance: Covariance,
        cells: Cells,
        replicates: Array,
        reported: tuple[Array, Rows] | None,
        options: ProgramOptions,
    ) -> None:
        self._shipped, self._backend = covariance.programs[reported is not None], options.backend
        student_t, weight = options.likelihood == "student-t", given_weight(options.weight)
        self.program, self._changes = choose_program(self._shipped, options.stan_file, student_t)
        self._weight_given, self._routes = weight is not None, dict[bool, Route]()
        design, self.rows = reported or (
            np.ones((1, 1)),
            Rows(1, np.zeros(0), np.zeros((1, 0), int)),
        )
        digest = hashlib.sha256(f"{self.program.source} {covariance.kinds} {weight}".encode())
        structure = covariance.structure
        for part in (y, times, structure.order, structure.first, cells.of_trial, cells.design):
            digest.update(np.ascontiguousarray(part).tobytes())
        with single_threaded_blas():
            basis, y = build_basis(times), np.array(covariance.arrange(y))
            evoked = np.zeros((replicates.max() + 1, *y.shape[1:]))
            for number in range(len(evoked) * covariance.infers("mean")):
                if (members := replicates == number).sum() >= FEWEST_REPLICATES:
                    evoked[number] = fast_evoked(y[members], basis.functions)
                    y[members] -= evoked[number]
            inputs = y, times, basis, covariance, cells
            found = survey(*inputs, replicates, robust=student_t, weight=weight)
        of_cell = replicates[np.unique(cells.of_trial, return_index=True)[1]]
        self.problem = Problem(*inputs, *found, design, bool(reported), student_t, evoked, of_cell)
        self._data: dict[str, Any] = {}
        if self._changes or options.data:
            supplied = self.problem.stan_data(self.problem.trials())
            self._data = own_data(self.program, options.data, supplied)
            checked = self.program.check(supplied | self._data)
            digest.update(b"".join(checked[name].tobytes() for name in sorted(self._data)))
        self._identity = digest.hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        """A route holds Stan's models, which do not pickle. It is found again."""
        return self.__dict__ | {"_routes": {}}

    @property
    def weight(self) -> float:
        return self.problem.weight

    @property
    def evoked(self) -> Array:
        """What the drawn means lack: (set of replicates, time, the user's channel)."""
        problem = self.route().problem if self._changes else self.problem
        found = problem.evoked * (problem.evoked_as != "left in")
        return found[..., np.argsort(problem.covariance.structure.order)]

    def route(self, prior_only: bool = False, helper: Executor | None = None) -> Route:
        if prior_only not in self._routes:
            problem = replace(self.problem, weight=0.0) if prior_only else self.problem
            with single_threaded_blas():
                inputs = problem, self.program, self._data, bool(self._changes), self._backend
                self._routes[prior_only] = Route(*inputs, helper)
        return self._routes[prior_only]

    def settings(self) -> dict[str, Any]:
        family = "student-t" if self.problem.student_t else "normal"
        source = "given" if self._weight_given else "estimated from the data"
        sentences = [
            "Each pair's curve was the sum of a steady level, a Matérn 5/2 process with partly "
            "pooled scales of its own, and a few sparse episodes."
        ]
        if self._slow_noise.any():
            sentences.append("Noise that is stronger at slow time scales had a term of its own.")
        if self.weight < 1:
            sentences.append(
                f"The likelihood was raised to the power {self.weight:.3g} ({source}), to allow "
                "for dependence between neighbouring samples."
            )
        route, kinds = self.route(), self.problem.covariance.kinds
        processes = {
            kind.name: {"kernel": "matern", "smoothness": kernel.power - 0.5, "level": 1.0}
            for kind, kernel in zip(kinds, route.layout.kernels, strict=True)
            if kind.inferred
        }
        known = route.keeps_prior and all(kernel.table is None for kernel in route.layout.kernels)
        return {
            "prior": "adaptive",
            "curve_prior": "shipped" if known else "edited",
            "likelihood": "edited" if self._changes else family,
            "weight": self.weight,
            "weight_source": source,
            "methods": " ".join(sentences),
            "covariance": False,
            "standardised": True,
            "processes": processes,
        }

    def describe(self) -> list[str]:
        """What Python adds to the program, which code runs, and the program's own model block."""
        route, settings = self.route(), self.settings()
        problem, kernel = route.problem, route.layout.kernels[-1]
        lines = ["Noise", f"  weight = {self.weight:.3g} ({settings['weight_source']})"]
        if self._slow_noise.any():
            slow = self._slow_noise.max() ** 2 * len(problem.times) * self.weight
            lines.append(f"  slow noise adds up to {slow:.3g} times as much variance")
        priors = f"Matern({2 * kernel.power - 1}/2) priors"
        lines += [
            "Curves (channels standardised, time scaled to [0, 1])",
            f"  sums of {len(problem.basis.frequency)} basis functions, with "
            + (priors if settings["curve_prior"] == "shipped" else "the program's own priors"),
            *[f"  {WORDS[problem.evoked_as]}"] * bool(problem.evoked.any()),
            "What runs",
            *(f"  {line}" for line in route.describe()),
            f"The model block of {self.program.name}",
            *model_lines(self.program),
        ]
        if self._changes:
            lines += [f"Your edits to {self._shipped}", *(f"  {line}" for line in self._changes)]
        return lines

    def check_memory(self, draws: int, workers: int) -> None:
        problem, rows = self.problem, self.rows
        count = problem.covariance.coordinates
        curves = rows.cells * len(problem.covariance.curves) + len(rows.steps) * count
        stored = 8 * draws * len(problem.times) * (curves + rows.turns.shape[1] * count / 2)
        # For prediction, each term's curves keep their coefficients, and 23 scales and episodes.
        stored += 4 * draws * problem.cells.n_fixed * (problem.noise.size + 23 * len(problem.noise))
        working = 8 * (4 * problem.y.size + 30 * problem.pilot.size)
        if self._changes and not self.route().compiled:
            working += BYTES_PER_TERM * stan_terms(problem)
        fixes = "fewer channels, rank= or band=, fewer time points (decimate), or fewer "
        fixes += "draws" if stored > workers * working else "cores"
        advice = f"Its draws take {stored / 1e9:.1f} GB. Use {fixes}."
        require_memory(stored, "This fit", advice, per_worker=working, workers=workers)

    def sample(self, options: Sampling) -> Run:
        if pool := spare_worker(options.cores, options.chains, options.executor):
            pool.submit(import_early, AdaptiveJob.__module__)
        route = self.route(options.prior_only, pool)
        import_early("stancorr.results.fit")  # while the workers are still starting

        def plan(judge: str) -> tuple[AdaptiveJob, Audit | None]:
            with single_threaded_blas():
                audit = None if judge == "stan" else route.audit()
                return self.job(prior_only=options.prior_only, judge=judge), audit

        run = run_audited(plan, options)
        return with_process(run, route.problem, route.layout, *self.rows[:2])

    def sample_nuts(self, options: Nuts) -> Run:
        with single_threaded_blas():
            return run_baseline(self.job(), self.route().generating, options)

    def job(self, *, prior_only: bool = False, judge: str = "auto") -> AdaptiveJob:
        """The recipe for the chains, by the fastest route that gives the program's posterior."""
        route = self.route(prior_only)
        if judge == "stan":
            advice = "Use fewer trials, channels or time points, or leave judge unset."
            require_memory(BYTES_PER_TERM * stan_terms(route.problem), "Stan as the judge", advice)
            stan: tuple[Any, Any, bool] = route.whole, route.whole, False
        else:
            generating = route.generating if route.needs_stan_to_record else None
            stan = None if route.compiled else route.judged, generating, route.generates
        identity, rest = f"{self._identity} {prior_only} {judge}", (route.own_mean, self._backend)
        return AdaptiveJob(
            route.problem, self.rows, route.layout, self.program, *stan, *rest, identity
        )

    @property
    def _slow_noise(self) -> Array:
        return self.problem.noise[-self.problem.covariance.coordinates :]
