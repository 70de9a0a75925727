"""Which code stands in for a program, chosen by what the program computes on the user's data."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram, Program, StanError
from stancorr.mcmc.basis_curves.guide import Guide, update
from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.rehearsal import rehearse
from stancorr.mcmc.basis_curves.target import Point, log_prior
from stancorr.mcmc.scan import State
from stancorr.memory import available_memory, require_memory
from stancorr.results.mixing import MIN_DRAWS, mixing_of
from stancorr.run.audit import Audit
from stancorr.types import Array
from stancorr.user import stacklevel

from . import shortcuts
from .compiled import CompiledLikelihood
from .evoked import place_evoked
from .own_mean import OwnMean, read_own_mean
from .problem import Problem
from .reading import read_layout
from .recorder import Generator, check_generated, own_variables
from .through_stan import StanLikelihood

# A *term* is one curve at one time in one trial. Stan keeps values and adjoints for each.
BYTES_PER_TERM = 200
_AUDITED_TERMS = 150_000  # of a shipped program, whose trials add up by construction
_INTERPOLATED = 1e-4  # how far curves may differ between the lengths of a kernel's table


class Route:
    """``edited`` only decides how much of the data is worth checking.

    In a first fit, ``helper`` compiles the sampler while this process compiles the rest.

    Attributes
    ----------
    compiled, generates
        Whether compiled code gives the program's density, and its curves.
    """

    def __init__(
        self,
        problem: Problem,
        program: Program,
        data: Mapping[str, Any],
        edited: bool,
        backend: str,
        helper: Executor | None = None,
    ) -> None:
        self.program, self._own, self.backend = program, data, backend
        self.problem, each = problem, stan_terms(problem) // len(problem.y)
        most = int(available_memory() / 4 / BYTES_PER_TERM) if edited else _AUDITED_TERMS
        if stan_terms(problem) > most:
            if "evoked" not in program.data_names:
                self.problem = replace(problem, evoked_as="taken out")
            try:
                self._check(*shortcuts.sample_of(self.problem, _AUDITED_TERMS // each), helper)
                if self.compiled and not self.needs_stan_to_record:
                    return
            except StanError:  # The program has data of its own for each trial.
                pass
            advice = "Use fewer trials, channels or time points, or the shipped program."
            require_memory(BYTES_PER_TERM * stan_terms(problem), "Stan on all the data", advice)
        if edited:
            self.problem = place_evoked(problem, self._bind)
        self._check(self.problem, self.problem.trials(), helper)
        if not (edited or (self.compiled and self.generates)):
            warnings.warn(
                f"The compiled code differs from Stan's {program.name} on these data, so Stan's "
                "program takes its place, which is slower. Unless you changed that file, please "
                "report this as a fault.",
                stacklevel=stacklevel(),
            )

    @cached_property
    def whole(self) -> dict[str, Any]:
        return self._data(self.problem, self.problem.trials())

    @property
    def judged(self) -> Mapping[str, Any]:
        """The least data that give Stan the density of the whole."""
        return self.whole if self._condensed is None else self._condensed.data

    @property
    def generating(self) -> Mapping[str, Any]:
        """The least data that also give it the generated quantities."""
        return self.judged if self._condensed_generates else self.whole

    @property
    def needs_stan_to_record(self) -> bool:
        own = own_variables(self.layout, self._bound, self.problem)
        return not self.generates or own != ({"nu"} if self.problem.student_t else set())

    @cached_property
    def keeps_prior(self) -> bool:
        """Whether curves are, given their scales, what the layout's kernels make them."""
        if self.compiled or not self.generates:
            return self.generates
        empty = replace(self._checked, weight=0.0)
        stan = StanLikelihood(self.layout, self._bind(empty, self._trials))
        twin = CompiledLikelihood(empty, self.layout.terms, self._trials, False)
        return shortcuts.agree(self.layout, twin, stan, wholly=False)

    @cached_property
    def own_mean(self) -> OwnMean | None:
        if self.compiled or not (self._own or len(self.layout.extras) > self.problem.student_t):
            return None
        return read_own_mean(
            self.problem, self.layout, lambda data: self.program.bind({**data, **self._own})
        )

    def describe(self) -> list[str]:
        if self.compiled:
            lines = [
                f"compiled code, since it gives Stan's density on {self._extent}",
                "Stan audits it during sampling; judge='stan' lets Stan judge every iteration",
            ]
        else:
            lines = [
                "Stan judges every iteration, since compiled code does not give this density",
                f"it sees all {len(self.problem.y)} trials",
            ]
            if self._condensed is not None:
                lines[1] = (
                    f"it sees {self.judged['M']} trials with the same means and covariances, since "
                    f"they give the density of {self._extent}, and it audits that during sampling"
                )
        if self.needs_stan_to_record and not self._condensed_generates:
            lines.append("generated quantities come from Stan, on all the trials")
        return lines

    def audit(self) -> Audit | None:
        """None if no shortcut is taken."""
        if not (self.compiled or self.generates) and self._condensed is None:
            return None
        layout, point, count = self.layout, self.layout.new_point(), len(self.layout.terms.noise)
        guide = Guide.of(layout.terms, np.ones(count), np.eye(count), layout.priors.at(0.0))
        stan, is_whole = StanLikelihood(layout, self._bound), self._checked is self.problem

        def gap(state: State) -> float:
            point.position[:] = state.position
            update(guide, np.arange(count), point.hyper)
            guide.linear.values(point.coefficients, point.values)
            if self.generates and not self._same_curves(point, guide.linear, _INTERPOLATED):
                return np.nan
            if self.needs_stan_to_record and self._condensed_generates and not self._alike(point):
                return np.nan
            sampled = state.log_density - log_prior(layout.priors, point)
            return stan.value(point) - (sampled if is_whole else self._twin.value(point))

        condensed = not self.compiled and self._condensed is not None
        return Audit(
            gap, "the condensed trials" if condensed else "the compiled code", self._extent
        )

    @property
    def _extent(self) -> str:
        checked, count = sum(map(len, self._trials.values())), len(self.problem.y)
        return "all the data" if checked == count else f"{checked} of the {count} trials"

    def _check(self, problem: Problem, trials: dict[int, Array], helper: Executor | None) -> None:
        self._checked, self._trials, self._bound = problem, trials, self._bind(problem, trials)
        check_generated(problem, self._bound)
        self.layout = layout = read_layout(problem, self._bound)
        if helper is not None:
            helper.submit(rehearse, layout.terms, layout.priors, layout.blocks)
            mixing_of(np.zeros((1, MIN_DRAWS)))
        self._twin = CompiledLikelihood(problem, layout.terms, trials, self.problem.student_t)
        # This needs none of the sampler's kernels, which another process may still be compiling.
        self._twin.value(layout.new_point())
        stan, self._generator = StanLikelihood(layout, self._bound), Generator(problem)
        known = len(layout.extras) == self.problem.student_t
        self.compiled = known and shortcuts.agree(layout, self._twin, stan)
        self.generates = all(self._same_curves(*probe) for probe in shortcuts.probes(layout))

    def _same_curves(self, point: Point, linear: Map, *tolerance: float) -> bool:
        ours = self._generator.curves(point, linear, np.arange(len(self._checked.reported)))
        stan = self._bound.constrain(self.layout.position_of(point), everything=True)
        return shortcuts.same_variables(ours, self._generator.less_evoked(stan), *tolerance)

    @cached_property
    def _condensed(self) -> BoundProgram | None:
        trials = self.problem.trials()
        few = {cell: shortcuts.condense(y) for cell, y in trials.items()}
        factors = np.array([len(trials[cell]) / len(few[cell]) for cell in trials])
        if self.problem.student_t or factors.max() == 1:
            return None
        try:
            bound = self._bind(self.problem, few, factors)
        except StanError:  # The program has data of its own for each trial.
            return None
        if bound.parameter_shapes != self._bound.parameter_shapes:
            return None
        if self._checked is self.problem:
            reference: Any = StanLikelihood(self.layout, self._bound)
        else:
            reference = CompiledLikelihood(self.problem, self.layout.terms, trials, False)
        same = shortcuts.agree(self.layout, reference, StanLikelihood(self.layout, bound))
        return bound if same else None

    @cached_property
    def _condensed_generates(self) -> bool:
        if self._condensed is None or self._checked is not self.problem:
            return self._condensed is not None
        return all(self._alike(point) for point, _ in shortcuts.probes(self.layout))

    def _alike(self, point: Point) -> bool:
        position, sides = (
            self.layout.position_of(point),
            filter(None, (self._bound, self._condensed)),
        )
        whole, condensed = (side.constrain(position, everything=True) for side in sides)
        return shortcuts.same_variables(whole, condensed)

    def _data(self, problem: Problem, trials: dict[int, Array], *factors: Array) -> dict[str, Any]:
        return problem.stan_data(trials, *factors) | dict(self._own)

    def _bind(self, problem: Problem, trials: dict[int, Array], *factors: Array) -> BoundProgram:
        return self.program.bind(self._data(problem, trials, *factors), self.backend)


def stan_terms(problem: Problem) -> int:
    return (problem.y.shape[2] + problem.covariance.coordinates) * problem.y[..., 0].size
