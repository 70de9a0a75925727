"""The recipe from which any process builds an adaptive model's sampler."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from stancorr.bridge.program import Program
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Information, Likelihood, Target
from stancorr.mcmc.scan import Scan
from stancorr.types import Array

from .compiled import CompiledLikelihood, excess_of
from .information import information
from .layout import Layout
from .problem import Problem
from .recorder import Recorder, Rows
from .through_stan import StanLikelihood

# Degrees of freedom of the Student-t likelihoods that may steer an edited program.
_TAILS = [2.5 * 2 ** (k / 2) for k in range(12)]


@dataclass(frozen=True)
class AdaptiveJob:
    """``data`` are Stan's, or None where the compiled density equals the program's.

    ``identity`` digests what the user gave. The basis, the noise and the start follow from it, up
    to a machine's rounding.
    """

    problem: Problem
    rows: Rows
    layout: Layout
    program: Program
    data: Mapping[str, Any] | None
    student_t: bool
    backend: str
    identity: str

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(f"adaptive {self.identity} {self.backend}".encode()).hexdigest()

    def parts(self) -> tuple[Sampler, Recorder]:
        problem, layout, bound = self.problem, self.layout, None
        compiled = partial(CompiledLikelihood, problem, layout.terms, problem.trials())
        likelihood: Likelihood
        stand_ins: tuple[Callable[[float], Likelihood], ...] = ()
        if self.data is None:
            likelihood = compiled(self.student_t)
        else:
            bound = self.program.bind(self.data, self.backend)
            likelihood = StanLikelihood(layout, bound)
            if self._knows_extras:
                stand_ins = (compiled(self.student_t).tempered,)
            if not len(layout.extras):
                heavy = compiled(True)
                stand_ins += tuple(partial(heavy.tempered, nu=nu) for nu in _TAILS)
        parts = layout.terms, layout.priors, layout.blocks, len(layout.extras)
        target = Target(*parts, likelihood, self._information, stand_ins)
        return Sampler(target, problem.pilot[problem.curves]), Recorder(
            problem, self.rows, layout, bound
        )

    def build(self) -> Scan:
        sampler, recorder = self.parts()
        return Scan(sampler.start, [sampler.sweep], partial(recorder.record, sampler))

    @property
    def _knows_extras(self) -> bool:
        """Compiled code knows ``nu``, but no parameters of the user's own."""
        return len(self.layout.extras) == self.student_t

    def _information(self, values: Array, extras: Array) -> Information:
        nu = 2 + excess_of(extras) if self.student_t and self._knows_extras else 0.0
        return information(self.problem, values, nu)
