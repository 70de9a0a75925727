"""The recipe from which any process builds an adaptive model's sampler."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stancorr.bridge.program import Program
from stancorr.mcmc.basis_curves.sweep import Sampler
from stancorr.mcmc.basis_curves.target import Information, Likelihood, Target
from stancorr.mcmc.scan import Scan
from stancorr.types import Array

from .compiled import CompiledLikelihood, excess_of
from .layout import Layout
from .own_mean import OwnMean, Shifted
from .problem import Problem
from .recorder import Recorder, Rows
from .through_stan import StanLikelihood

# Degrees of freedom of the Student-t likelihoods that may steer an edited program.
_TAILS = [2.5 * 2 ** (k / 2) for k in range(12)]


@dataclass(frozen=True)
class AdaptiveJob:
    """``data`` are for Stan's density and ``generating`` for its variables, or None if unneeded.

    ``generates`` says that compiled code gives the program's curves. ``identity`` digests what the
    user gave. The basis, the noise and the start follow from it, up to a machine's rounding.
    """

    problem: Problem
    rows: Rows
    layout: Layout
    program: Program
    data: Mapping[str, Any] | None
    generating: Mapping[str, Any] | None
    generates: bool
    own_mean: OwnMean | None
    backend: str
    identity: str

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(f"adaptive {self.identity} {self.backend}".encode()).hexdigest()

    def parts(self) -> tuple[Sampler, Recorder]:
        problem, layout, bound = self.problem, self.layout, None
        trials, own = problem.whole_trials(), self.own_mean
        if own is not None:
            trials = {cell: y - own.fast[cell] for cell, y in trials.items()}
        compiled = partial(CompiledLikelihood, problem, layout.terms, trials)
        twin = compiled(self.problem.student_t)
        likelihood: Likelihood = twin
        stand_ins: tuple[Callable[[float], Likelihood], ...] = ()
        if self.data is not None:
            bound = self.program.bind(self.data, self.backend)
            likelihood, stand_ins = StanLikelihood(layout, bound), (twin.tempered,)
            if not self.problem.student_t:
                heavy = compiled(True)
                stand_ins += tuple(partial(heavy.tempered, nu=nu) for nu in _TAILS)
            if own is not None:
                stand_ins = tuple(partial(Shifted, each, own.slow) for each in stand_ins)
        if self.generating is None:
            bound = None
        elif self.generating is not self.data:
            bound = self.program.bind(self.generating, self.backend)
        extras, pilot = np.zeros(len(layout.extras)), problem.pilot[problem.covariance.curves]
        if own is not None:
            extras = own.extras
            pilot -= np.tensordot(np.append(1, extras), own.slow, 1)[..., : pilot.shape[2]]
        parts = layout.terms, layout.priors, layout.blocks, likelihood, self._information
        free, groups = np.arange(len(extras)), problem.groups(self._nu)
        target = Target(*parts, stand_ins, extras, free, groups=groups)
        recorder = Recorder(problem, self.rows, layout, bound, self.generates)
        return Sampler(target, pilot), recorder

    def build(self) -> Scan:
        sampler, recorder = self.parts()
        return Scan(sampler.start, [sampler.sweep], partial(recorder.record, sampler))

    def _information(self, values: Array, extras: Array) -> Information:
        return self.problem.information(values, self._nu(extras))

    def _nu(self, extras: Array) -> float:
        return 2 + excess_of(extras[-1]) if self.problem.student_t else 0.0
