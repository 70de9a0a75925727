"""The model of ``prior="shared"``: one kernel for the means, one for the sds, one for the rows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from stancorr.bridge.program import Program, stan_path
from stancorr.mcmc.sphere_curves.approximation.bent_guide import BentGuide
from stancorr.mcmc.sphere_curves.approximation.curvature_guide import ObservedGuide
from stancorr.mcmc.sphere_curves.approximation.laplace import approximate
from stancorr.mcmc.sphere_curves.approximation.no_change import no_change_reference
from stancorr.models.distributions import Matern, PoweredExponential, Process
from stancorr.models.edits import changed_lines, own_data
from stancorr.models.observations import arrange
from stancorr.models.prepared import Prepared
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.run.audit import run_audited
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling
from stancorr.run.workers import single_threaded_blas

from . import labelling
from .families import FAMILIES
from .memory import check_memory
from .nuts import run_baseline
from .recipe import DynamicJob
from .recorder import warn_if_unreadable
from .specification import Problem
from .target import (
    bind,
    check_declarations,
    first_guess,
    fused_gradient_agrees,
    with_fused_gradient,
    with_own_rows,
)


class SharedKernelModel:
    """``stan/dynamic.stan`` or a copy of it, with its data. `DynamicModel` documents the options.

    A process that is plugged in is None. ``as_printed`` asks for the paper's count of coordinates.
    """

    def __init__(
        self,
        prepared: Prepared,
        *,
        mean: Process | None,
        sd: Process | None,
        corr: Process,
        kernel: Matern | PoweredExponential | None,
        covariance: bool,
        weight: Literal["auto"] | float | None,
        stan_file: str | os.PathLike[str] | None,
        data: Mapping[str, Any] | None,
        as_printed: bool,
    ) -> None:
        self.prepared = prepared
        shipped = {name: Program.from_file(stan_path(f.program)) for name, f in FAMILIES.items()}
        asked = shipped[prepared.likelihood]
        self.program = asked if stan_file is None else Program.from_file(stan_file)
        self._is_shipped = stan_file is None
        check_declarations(self.program)
        changes = {name: changed_lines(base, self.program) for name, base in shipped.items()}
        # A copy is described, and its proposals are guided, by the shipped program nearest to it.
        nearest = min(changes, key=lambda name: len(changes[name]))
        self.family = FAMILIES[nearest if "nu" in self.program.parameter_names else "normal"]
        self._changes = changes[self.family.name]
        likelihood = "edited" if self._changes else self.family.name
        self.weight, weight_source = prepared.choose_weight(weight)

        def with_kernel(process: Process) -> Process:
            return process if kernel is None else replace(process, kernel=kernel)

        self.problem = Problem(
            # Sufficient statistics stand for the data only under the normal likelihood.
            observations=arrange(
                prepared.standard[..., prepared.structure.order], compress=likelihood == "normal"
            ),
            times=prepared.times,
            structure=prepared.structure,
            mean=with_kernel(mean) if mean else None,
            sd=with_kernel(sd) if sd and not covariance else None,
            corr=with_kernel(corr),
            weight=self.weight,
            covariance=covariance,
            count_all=as_printed,
        )
        supplied = self.problem.stan_data()
        if self.problem.per_row:
            self.program = with_own_rows(self.program, len(self.problem.processes))
        self._data = own_data(self.program, data, supplied)
        self.program.check(supplied | self._data)
        self._settings = {
            "prior": "shared",
            "likelihood": likelihood,
            "weight": self.weight,
            "weight_source": weight_source,
            "covariance": covariance,
            "standardised": not as_printed,
            "processes": labelling.process_settings(self.problem),
        }

    def describe(self) -> str:
        """The model in force, a ``name ~ distribution`` line each, and then any edits."""
        lines = labelling.describe(self.prepared, self.problem, self._settings, self.family.name)
        if self._changes:
            lines.insert(
                1, f"The posterior is that of {self.program.name}. Before your edits, it was:"
            )
            lines.append(f"Your edits to {self.family.program}")
            lines += [f"  {line}" for line in self._changes]
        return "\n".join(lines)

    def check_memory(self, draws: int, workers: int) -> None:
        """Refuse a run of ``draws`` over all chains that cannot fit in memory."""
        check_memory(self.problem, draws, workers)

    def sample(self, options: Sampling) -> DynamicFit:
        job = self.job(options.sampler, prior_only=options.prior_only)
        run = run_audited(lambda judge: (job, None), options)  # Stan judges every move anyway.
        weight = 0.0 if options.prior_only else self.weight
        return self._label(run, scan=options.sampler, weight=weight)

    def sample_nuts(self, options: Nuts) -> DynamicFit:
        return self._label(run_baseline(self.job(), options))

    def job(self, sampler: str = "default", *, prior_only: bool = False) -> DynamicJob:
        """Find where the chains start, and return the recipe for them."""
        problem = replace(self.problem, weight=0.0) if prior_only else self.problem
        family, backend = self.family, self.prepared.backend
        with single_threaded_blas():
            bound, target = bind(problem, family, self.program, self._data, backend)
            warn_if_unreadable(problem, bound)
            guess = first_guess(problem, bound, target)
            fused = fused_gradient_agrees(problem, family, target, guess)
            target = with_fused_gradient(problem, family, target) if fused else target
            guide = BentGuide if BentGuide.is_affordable(target, guess) else target.guide
            target = replace(target, guide=guide)
            laplace = approximate(target, guess)
            guide = family.curvature_guide if ObservedGuide.is_needed(target, laplace) else guide
            no_change = no_change_reference(target, laplace)
        return DynamicJob(
            problem,
            family,
            self.program,
            self._data,
            backend,
            sampler,
            laplace,
            fused,
            guide,
            no_change,
            shipped=self._is_shipped,
        )

    def _label(self, run: Run, **settings: Any) -> DynamicFit:
        return self.prepared.to_fit(
            run,
            settings=self._settings | {"description": self.describe()} | settings,
            stan_source=self.program.source,
            dims={"amplitude": ["process"], "length_scale": ["process"]},
            coords={"process": labelling.process_names(self.prepared, self.problem)},
        )
