"""The recipe from which any process builds a dynamic model's sampler."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stancorr.bridge.program import BoundProgram, Program
from stancorr.mcmc.scan import Scan
from stancorr.mcmc.sphere_curves.approximation.bent_guide import BentGuide
from stancorr.mcmc.sphere_curves.approximation.guide import Guide, SeriesTarget
from stancorr.mcmc.sphere_curves.approximation.laplace import Laplace
from stancorr.mcmc.sphere_curves.sampler import CurveSampler
from stancorr.types import Array

from .families import Family
from .paper_scan import paper_scan
from .recorder import Recorder
from .specification import Problem
from .target import bind, with_fused_gradient


@dataclass(frozen=True)
class DynamicJob:
    problem: Problem
    family: Family
    program: Program
    data: Mapping[str, Any]
    backend: str
    sampler: str
    laplace: Laplace
    fused: bool
    guide: type[Guide]
    no_change: Array | None
    shipped: bool

    @property
    def fingerprint(self) -> str:
        """The start is left out: it follows from the rest, up to a machine's rounding."""
        posterior = self.program.digest(self.problem.stan_data() | dict(self.data))
        options = (
            self.backend,
            self.sampler,
            self.problem.covariance,
            self.problem.structure.order,
        )
        return hashlib.sha256(f"dynamic {posterior} {options}".encode()).hexdigest()

    def bind(self, backend: str) -> tuple[BoundProgram, SeriesTarget]:
        bound, target = bind(self.problem, self.family, self.program, self.data, backend)
        if self.fused:
            target = with_fused_gradient(self.problem, self.family, target)
        return bound, replace(target, guide=BentGuide) if self.guide is BentGuide else target

    def build(self) -> Scan:
        bound, target = self.bind(self.backend)
        record = Recorder(self.problem, bound, self.shipped)
        if self.sampler == "paper":
            return Scan(*paper_scan(self.problem, target, self.laplace), record)
        sampler = CurveSampler(target, self.laplace, self.guide, self.no_change)
        return Scan(sampler.start, sampler.transitions, record)
