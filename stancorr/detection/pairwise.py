"""The test of every link in one signal: each trial's measure, then the units' statistic."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from stancorr.design.formula import Term
from stancorr.types import Array

from . import measures
from .effects import Contrasts
from .hypotheses import Hypothesis
from .links import Link
from .measures import MEASURES, Coupling, Form
from .partial import Partial
from .permutations import Arrangements
from .regression import present_mean
from .result import Finding
from .scores import Scores
from .statistic import View, judge
from .windows import average, make_windows


class Question(NamedTuple):
    """What is measured of each pair."""

    measure: str
    form: Form
    partial: bool
    steady: bool
    rhythm: bool

    @property
    def name(self) -> str:
        unsigned = self.form != MEASURES[self.measure][1]
        return "partial " * self.partial + self.measure + " without its sign" * unsigned


class Pairwise:
    """``regressors`` has each product of regressors that the formula holds, as (trial, time)."""

    def __init__(self, scores: Scores, question: Question, regressors: dict[Term, Array]) -> None:
        self.scores, self.question, self.regressors = scores, question, regressors
        self.windows = make_windows(scores.values.shape[2], thinned=question.rhythm)
        self._partial = Partial(scores, steady=question.steady) if question.partial else None

    def findings(
        self, link: Link, tests: Sequence[tuple[Contrasts, Arrangements]]
    ) -> Iterator[Finding]:
        couple, cells = lru_cache(1)(self._couple), self.scores.cells
        for contrasts, arranged in tests:
            hypothesis = contrasts.hypothesis
            curves = reduce(np.add, (self._curves(couple(*p), hypothesis) for p in link.pairs))
            view = self._view(hypothesis)
            outcome = judge(hypothesis.estimates(curves, cells), arranged, self.windows, view)
            stretch = slice(outcome.stretch[0], outcome.stretch[1] + 1)
            sizes = np.mean([self._sizes(couple(*p), hypothesis, stretch) for p in link.pairs], 0)
            yield Finding(
                outcome.evidence.astype(np.float32),
                outcome.strength,
                None if view == "level" else outcome.stretch,
                *contrasts.largest(sizes, cells),
            )

    def samples(self, pairs: Sequence[tuple[int, int]], hypothesis: Hypothesis) -> list[Array]:
        """The trials' values in short and in long windows, as (trial, feature) each."""
        curves = np.array([self._curves(self._couple(*pair), hypothesis) for pair in pairs])
        long = self.windows.spans[-1] if hypothesis.over_time else slice(-1, None)
        spans = [long] if self._view(hypothesis) == "level" else [long, self.windows.short]
        return [np.hstack(list(curves[:, :, span])) for span in spans]

    def _view(self, hypothesis: Hypothesis) -> View:
        if hypothesis.over_time:
            return "change"
        return "level" if hypothesis.slope or self.question.steady else "curve"

    def _couple(self, a: int, b: int) -> Coupling:
        values = self.scores.values
        first, second = self._partial.pair(a, b) if self._partial else (values[a], values[b])
        if measures.copies(first, second):
            return Coupling(
                np.zeros(first.shape), np.zeros((len(first), len(self.windows.prior) + 1))
            )
        return MEASURES[self.question.measure][0](first, second, self.scores, self.windows)

    def _curves(self, coupling: Coupling, hypothesis: Hypothesis) -> Array:
        """Times are compared on the score alone. It is linear, so all windows have one mean."""
        if hypothesis.slope:
            return average(self._slopes(coupling, hypothesis), self.windows.weights)
        if hypothesis.over_time:
            score = measures.along_steady(coupling.score, self.question.form, self.scores)
            curves = average(score, self.windows.weights)
            return curves - curves[:, -1:]
        between = hypothesis.reduction is not None and not hypothesis.flips
        curves = measures.compared(
            coupling.curves, self.question.form, self.scores, between=between
        )
        if hypothesis.reduction is None or between:
            return curves
        return curves * measures.fisher_gain(coupling, self.question.measure, self.scores)

    def _slopes(self, coupling: Coupling, hypothesis: Hypothesis) -> Array:
        names = sorted(self.regressors, key=lambda name: name != hypothesis.slope)
        score = measures.along_steady(coupling.score, self.question.form, self.scores)
        regressors = np.array([self.regressors[name] for name in names])
        return measures.slope_scores(score, regressors, self.scores.cells)

    def _sizes(self, coupling: Coupling, hypothesis: Hypothesis, stretch: slice) -> Array:
        """Each trial's part in the effect, in the measure's own units: (trial, 1)."""
        if hypothesis.slope:
            return present_mean(self._slopes(coupling, hypothesis), 1)
        parts = [coupling.score[:, stretch]]
        if hypothesis.over_time:
            parts.append(np.delete(coupling.score, stretch, axis=1))
        means = np.hstack([present_mean(part, 1) for part in parts])
        sizes = measures.in_units(means, self.question.form, self.scores)
        return sizes[:, :1] - sizes[:, 1:].sum(axis=1, keepdims=True)
