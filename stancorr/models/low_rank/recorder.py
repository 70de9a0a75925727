"""From the Stan program's variables to a draw of the fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stancorr.geometry.low_rank import all_pairs, variances
from stancorr.types import Array

from .effects import Labels
from .point import Point
from .problem import Problem

# These have an entry for each pattern, and then for the curves of the log sds.
SCALES = ("amplitude", "length_scale", "effect_amplitude", "subject_length", "subject_amplitude")
# Variables that a fit does not keep, because they are large and what it reports holds them.
INTERNAL = {"L", "direction", "scale", "ridge", "z_curve", "z_sd", "V", "spread", "log_sd"}
INTERNAL |= {"z_pattern", "z_deviation"}
# A program's own variable of one of these names is stored as stan_<name>.
_RESERVED = ("mean", "sd")
_UNIT_VALUES_PER_DRAW, _MOST_TURNS = 15_000, 9  # about 250 MB at the default length


@dataclass(frozen=True, eq=False)
class Recorder:
    """A draw's patterns are matched to those of ``first``, if there is one.

    ``scale`` holds each subject's units. Subjects' own curves are too many for every draw, so they
    take turns.
    """

    problem: Problem
    labels: Labels
    scale: Array
    first: Point | None

    @cached_property
    def turns(self) -> Array:
        """The units that each turn records. A shorter turn repeats some."""
        problem, units = self.problem, len(self.labels.subject_of_unit)
        each = problem.channels**2 // 2 + problem.rank * (problem.channels + problem.steps)
        count = min(-(-units * each // _UNIT_VALUES_PER_DRAW), _MOST_TURNS, units - 1)
        count |= 1  # An odd number survives thinning by powers of two.
        return np.array(
            [np.resize(np.arange(k, units, count), -(-units // count)) for k in range(count)]
        )

    @cached_property
    def _filters(self) -> Array:
        assert self.first is not None
        start = self.first.reported(self.problem)
        steady, loading = _averaged(start["steady"]), _averaged(start["loading"])
        return np.linalg.solve(steady, loading.T).T

    def __call__(
        self, variables: Mapping[str, Array], number: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """``number`` counts a chain's draws, from anywhere."""
        problem, labels, pairs = self.problem, self.labels, all_pairs(self.problem.channels)
        draw = {
            f"stan_{name}" if name in _RESERVED else name: value
            for name, value in variables.items()
            if name not in INTERNAL
        }
        rows, cells = len(problem.effects.reported), labels.size
        shown = cells * (1 + len(labels.covariates))
        steady, loading = draw["steady"][..., *pairs], draw["loading"]
        curve = draw["curve"].reshape(-1, problem.steps, problem.rank)[-rows:]
        if self.first is not None:
            from scipy.optimize import linear_sum_assignment

            overlap = self._filters @ _averaged(loading).T
            found, order = linear_sum_assignment(-np.abs(overlap))
            loading = loading[..., order, :] * np.where(overlap[found, order] < 0, -1, 1)[:, None]
            curve = curve[..., order]
            for name in draw.keys() & SCALES:
                if draw[name].shape[-1:] >= order.shape:
                    draw[name] = draw[name][..., np.r_[order, problem.rank : draw[name].shape[-1]]]
        if problem.subjects:
            units = self.turns[turn := number % len(self.turns)]
            whose, row = labels.subject_of_unit[units], shown + units
            own = {"steady": steady[whose], "loading": loading[whose], "curve": curve[row]}
            draw |= {f"unit_{name}": value.astype(np.float32) for name, value in own.items()}
            weights, draw["unit turn"] = self._weights(rng)[:shown], np.array(turn)
            steady, loading = weights @ steady, np.tensordot(weights, loading, 1)
            log_sd = weights[:cells] @ np.log(draw.pop("steady_sd") * self.scale / self.scale[0])
            log_sd = log_sd[:, None] + draw.pop("common").reshape(rows, -1, 1)[:cells]
            sd = np.exp(log_sd) * np.sqrt(variances(loading[:cells], curve[:cells]))
            if problem.effects.between == 1:
                steady, loading = steady[0], loading[0]
        else:
            sd = draw.pop("channel_sd").reshape(-1, problem.steps, problem.channels)[-rows:][:cells]
        draw |= {"steady": steady, "loading": loading, "curve": curve[:shown]}
        return draw | {"sd": sd.astype(np.float32)}

    def _weights(self, rng: np.random.Generator) -> Array:
        """Shape (reported row, subject): the population's steady state as a mean of the subjects'.

        It is a regression on what differs between subjects. Random weights, as in Rubin's Bayesian
        bootstrap, give it the uncertainty of having sampled so few: this shape matches Student's t.
        """
        effects, first = self.problem.effects, self.problem.first_places[:-1] // self.problem.steps
        theirs = effects.fixed[first, : effects.between]
        shape = 1 - (effects.between + 3) / len(first)
        weighted = theirs.T * rng.gamma(max(shape, 0.5), size=len(first))
        return effects.reported[:, : effects.between] @ np.linalg.solve(weighted @ theirs, weighted)


def _averaged(matrices: Array) -> Array:
    """Over the subjects, if there are any."""
    return matrices.reshape(-1, *matrices.shape[-2:]).mean(axis=0)
