"""The recipe from which any process builds an adaptive model's sampler."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from stancorr.bridge.program import Program
from stancorr.mcmc.coefficients.sweep import Sampler
from stancorr.mcmc.coefficients.target import Likelihood, Target
from stancorr.mcmc.scan import Scan

from .compiled import CompiledLikelihood
from .layout import Layout
from .problem import Problem
from .recorder import Recorder, Rows
from .through_stan import StanLikelihood


@dataclass(frozen=True)
class AdaptiveJob:
    """``data`` are Stan's, or None where the compiled density stands in for the program.

    ``identity`` digests what the user gave. The basis, the noise and the start follow from it, up
    to a machine's rounding.
    """

    problem: Problem
    rows: Rows
    layout: Layout
    program: Program
    data: Mapping[str, Any] | None
    backend: str
    identity: str

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(f"adaptive {self.identity} {self.backend}".encode()).hexdigest()

    def parts(self) -> tuple[Sampler, Recorder]:
        problem, layout, bound = self.problem, self.layout, None
        likelihood: Likelihood
        if self.data is None:
            student_t = len(layout.extras) > 0
            likelihood = CompiledLikelihood(problem, layout.terms, problem.trials(), student_t)
        else:
            bound = self.program.bind(self.data, self.backend)
            likelihood = StanLikelihood(problem, layout, bound)
        target = Target(layout.terms, layout.priors, layout.blocks, len(layout.extras), likelihood)
        return Sampler(target, problem.pilot[problem.curves]), Recorder(
            problem, self.rows, layout, bound
        )

    def build(self) -> Scan:
        sampler, recorder = self.parts()
        return Scan(sampler.start, [sampler.sweep], partial(recorder.record, sampler))
