"""The recipe from which any process builds a dynamic model's sampler."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stancorr.bridge.program import BoundProgram, Program
from stancorr.mcmc.curves import warm_up
from stancorr.mcmc.curves.approximation.guide import Guide, Guides
from stancorr.mcmc.curves.approximation.laplace import Laplace
from stancorr.mcmc.scan import Scan, State
from stancorr.types import Array

from .gradient import inner_products
from .paper_scan import paper_scan
from .specification import Problem
from .target import CORE_PARAMETERS, bind, with_fused_gradient

SAMPLERS = ("default", "paper")
# A program's own variable of one of these names is stored as stan_<name>.
_RESERVED = ("corr", "mean", "sd", "amplitude", "length_scale")


@dataclass(frozen=True)
class DynamicJob:
    problem: Problem
    program: Program
    data: Mapping[str, Any]
    backend: str
    sampler: str
    laplace: Laplace
    fused: bool
    guide: type[Guide]
    steady: Array | None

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

    def build(self) -> Scan:
        bound, target = bind(self.problem, self.program, self.data, self.backend)
        if self.fused:
            target = with_fused_gradient(self.problem, target)
        record = Recorder(self.problem, bound)
        if self.sampler == "paper":
            return Scan(*paper_scan(self.problem, target, self.laplace), record)
        guides = Guides(target, self.guide)
        start = partial(warm_up.start, guides, self.laplace)
        return Scan(start, warm_up.transitions(guides, self.steady), record)


class Recorder:
    """Turns a position into a draw, on the standardised scale and in the user's channel order."""

    def __init__(self, problem: Problem, bound: BoundProgram) -> None:
        self._problem, self._bound = problem, bound
        structure = problem.structure
        self._layout = structure.first, structure.diagonal
        self._pairs = tuple(index[structure.pair_entries] for index in structure.entries)
        self._place, self._active = np.argsort(structure.order), np.array(problem.active)
        source = " ".join(bound.program.source.split())
        self._has_own_variables = (
            len(bound.layout) > len(CORE_PARAMETERS)
            or "transformed parameters" in source
            or "generated quantities" in source
        )
        times = len(problem.times)
        shapes = (-1, times), (-1, times), (-1, times), (3,), (3,)
        self._core = [
            (name, bound.layout[name], shape)
            for name, shape in zip(CORE_PARAMETERS, shapes, strict=True)
        ]

    def __call__(self, state: State, rng: np.random.Generator) -> dict[str, Array]:
        if self._has_own_variables:
            return self.convert(self._bound.constrain(state.position, rng, everything=True))
        position = state.position
        return self.convert({name: position[at].reshape(shape) for name, at, shape in self._core})

    def convert(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        """The same, from the Stan program's variables."""
        problem, factor = self._problem, np.ascontiguousarray(variables["l"])
        draw = {
            "corr": inner_products(factor, *self._layout, *self._pairs),
            "amplitude": np.exp(variables["log_amplitude"][self._active]),
            "length_scale": np.exp(variables["log_length"][self._active]),
        }
        if problem.mean:
            draw["mean"] = variables["mu"][self._place].T
        if problem.sd:
            draw["sd"] = np.exp(variables["tau"][self._place].T)
        if problem.covariance:
            rows = np.arange(problem.channels)
            sd = np.sqrt(inner_products(factor, *self._layout, rows, rows))
            draw["corr"] /= sd[:, self._pairs[0]] * sd[:, self._pairs[1]]
            draw["sd"] = sd[:, self._place]
        for name, value in variables.items():
            if name not in CORE_PARAMETERS:
                draw[f"stan_{name}" if name in _RESERVED else name] = value
        return draw
