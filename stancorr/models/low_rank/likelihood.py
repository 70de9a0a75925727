"""One subject's weighted log likelihood, as a function of one block of parameters at a time.

A Student-t row is a normal one whose precision has a gamma factor λ. That holds under a weight w
too, with λ ~ Gamma(w (ν + channels) / 2, w (ν + distance) / 2). `Distances` has λ integrated out,
and `Normal` is given λ. Without subjects, the whole recording counts as one.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gammaln

from stancorr.types import Array

from .curves import Likelihood
from .gaps import Gaps, GapTerms
from .point import Point
from .problem import Problem
from .scatter import Scatter, scatter


class Subject:
    """Its rows, with their places counted from its first, which are ``places`` among all."""

    def __init__(self, problem: Problem, number: int) -> None:
        first, stop = problem.first_places[number : number + 2]
        rows = slice(*np.searchsorted(problem.at, [first, stop]))
        self.problem, self.number, self.places = problem, number, slice(first, stop)
        self.y, self.at = problem.y[rows], problem.at[rows] - first
        self.count = problem.count[self.places]
        self.gaps = Gaps(self.y, problem.seen[rows], self.at, problem.weight)
        self.n_seen = problem.seen[rows].sum(axis=1).astype(float)
        self.tally = np.unique(self.n_seen, return_counts=True)
        self.values = np.bincount(self.at, self.n_seen, len(self.count))
        self.scatter = None if problem.student_t else scatter(self.y, self.at, len(self.count))

    def at_point(self, point: Point) -> tuple[Array, Array, Array]:
        """Its W, its patterns' curves and its common log sd."""
        curves, common = point.curves["patterns"].values, point.common(self.problem)
        return point.unmixing[self.number], curves[self.places], common[self.places]


def subjects_of(problem: Problem) -> list[Subject]:
    return [Subject(problem, number) for number in range(max(problem.subjects, 1))]


class Normal:
    """The likelihood given the point's log sds and each row's ``factors`` λ, or 1.

    Attributes
    ----------
    squares
        Each place's sum of squared distances but for the common sd, at a point that differs from
        the last block's only in that block's curves.
    """

    squares: Callable[[Point], Array]

    def __init__(self, subject: Subject, point: Point, factors: Array | None = None) -> None:
        self.subject, self.problem, self.gaps = subject, subject.problem, subject.gaps
        self._factors = np.ones(len(subject.y)) if factors is None else factors
        self._raw: Scatter = subject.scatter or scatter(
            subject.y * np.sqrt(self._factors)[:, None], subject.at, len(subject.count)
        )
        own, common = point.own_log_sd(self.problem), subject.at_point(point)[2]
        self._scatter = self._raw if own is None else self._raw.scaled(np.exp(-own))
        self._gain, self._log_sd = np.exp(-2 * common), common if own is None else common + own

    def pooled(self, factors: Array) -> Array:
        """A weighted sum of x x' for each column of ``factors``, with x a row over its sds."""
        return self._scatter.pooled(self.problem.weight * self._gain * factors)

    def power(self, filters: Array) -> Array:
        """The sum of (f'x)² for each row f of ``filters``: (place, filter)."""
        return self._gain * self._scatter.power(filters)

    def gap_terms(self, unmixing: Array, curves: Array, filters: Array | None = None) -> GapTerms:
        precision, own, excess = _precision(unmixing, curves)
        filters = own if filters is None else filters
        return self.gaps(precision, filters, excess, self._log_sd, self._factors)

    def of_patterns(self, point: Point) -> Likelihood:
        subject, rank, unmixing = self.subject, self.problem.rank, self.subject.at_point(point)[0]
        last = self._scatter is subject.scatter  # Else no one will ask this block for `squares`.
        power = self._scatter.power(unmixing[:rank], and_sum=unmixing if last else None)
        complete = of_sources(self.problem.weight, subject.count, self._gain * power[:, :rank])

        def likelihood(curves: Array) -> tuple[float, Array]:
            (value, gradient), terms = complete(curves), self.gap_terms(unmixing, curves)
            return value + terms.value, gradient - terms.excess * np.exp(-curves)

        def squares(point: Point) -> Array:
            return power[:, rank] + np.vecdot(
                power[:, :rank], np.expm1(-subject.at_point(point)[1])
            )

        self.squares = squares
        return likelihood if self.gaps else complete

    def of_own_sds(self, point: Point) -> Likelihood:
        unmixing, patterns, common = self.subject.at_point(point)
        quadratic = self._raw.quadratic(*(parts := _precision(unmixing, patterns)))
        self.squares = lambda x: quadratic(np.exp(-x.curves["own"].values @ x.contrasts)).sum(
            axis=1
        )

        def likelihood(curves: Array) -> tuple[float, Array]:
            # The channels' own log sds sum to zero, so they leave the determinant as it is.
            log_sd = curves @ point.contrasts + common
            gradient = self.problem.weight * quadratic(np.exp(-log_sd))
            value = -0.5 * gradient.sum()
            if self.gaps:
                terms = self.gaps(*parts, log_sd, self._factors)
                value, gradient = value + terms.value, gradient + terms.log_sd
            return value, gradient @ point.contrasts.T

        return likelihood


def of_sources(weight: float, count: Array, power: Array) -> Likelihood:
    """Of the log variances of sources whose sums of squares are ``power`` (place, source)."""
    count, half = count[:, None], weight / 2

    def likelihood(curves: Array) -> tuple[float, Array]:
        standard = power * np.exp(-curves)
        return -half * (count * curves + standard - power).sum(), half * (standard - count)

    return likelihood


def of_all(subjects: Sequence[Subject], each: Sequence[Likelihood]) -> Likelihood:
    """The sum of the subjects' likelihoods, each of the curves at its own places."""

    def likelihood(curves: Array) -> tuple[float, Array]:
        parts = [own(curves[s.places]) for s, own in zip(subjects, each, strict=True)]
        return sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])

    return likelihood if len(each) > 1 else each[0]


class Distances:
    """The likelihood as a function of ν and of the common log sd, with the rest of a point held.

    Normal noise needs only each place's sum of squared distances, which ``normal`` may hold.
    """

    def __init__(self, subject: Subject, point: Point, normal: Normal | None = None) -> None:
        self.subject, problem, gaps = subject, subject.problem, subject.gaps
        (unmixing, curves, common), own = subject.at_point(point), point.own_log_sd(problem)
        if problem.student_t:
            rows = subject.y if own is None else subject.y * np.exp(-own)[subject.at]
            sources = rows @ unmixing.T
            sources[:, : problem.rank] *= np.exp(-curves / 2)[subject.at]
            self.squares = np.vecdot(sources, sources)
        else:
            if normal is None:
                normal = Normal(subject, point)
                (normal.of_patterns if own is None else normal.of_own_sds)(point)
            self.squares = normal.squares(point)
        half_log_dets = 0.5 * curves.sum(axis=1) - np.linalg.slogdet(unmixing)[1]
        self._constant = -problem.weight * subject.count @ half_log_dets
        if gaps:
            log_sd = 0 * common if own is None else own
            terms = gaps(*_precision(unmixing, curves), log_sd, np.ones(len(subject.y)))
            self._constant += terms.value - problem.weight * terms.reduction.sum() / 2
            where = gaps.rows if problem.student_t else subject.at[gaps.rows]
            np.subtract.at(self.squares, where, terms.reduction)

    def __call__(self, common: Array, nu: float) -> tuple[float, Array]:
        """The log likelihood, and its gradient in ``common`` (place, 1)."""
        subject, gain, weight = self.subject, np.exp(-2 * common[:, 0]), self.subject.problem.weight
        value = -subject.values @ common[:, 0]
        if subject.problem.student_t:
            ratio, degrees = self.squares * gain[subject.at] / nu, nu + subject.n_seen
            sizes, rows = subject.tally
            value += rows @ (gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes / 2 * math.log(nu))
            value -= degrees @ np.log1p(ratio) / 2
            pull = np.bincount(subject.at, degrees * ratio / (1 + ratio), len(gain))
        else:
            pull = self.squares * gain
            value -= pull.sum() / 2
        return self._constant + weight * value, weight * (pull - subject.values)[:, None]

    def gamma_parameters(self, point: Point) -> tuple[Array, Array]:
        """The shape and rate of each row's λ."""
        subject, half = self.subject, self.subject.problem.weight / 2
        distance = self.squares * np.exp(-2 * subject.at_point(point)[2][subject.at, 0])
        return half * (point.nu + subject.n_seen), half * (point.nu + distance)


def log_density(subjects: Sequence[Subject], point: Point) -> float:
    """Against the measure of `Point.log_prior`, up to a constant."""
    each = (Distances(s, point)(s.at_point(point)[2], point.nu)[0] for s in subjects)
    return point.log_prior(subjects[0].problem) + sum(each)


def blocks_error(subject: Subject, point: Point) -> float:
    """Under normal noise, the likelihood that moves W and the patterns less that of `Distances`."""
    normal, (unmixing, curves, common) = Normal(subject, point), subject.at_point(point)
    value = subject.count.sum() * np.linalg.slogdet(unmixing)[1]
    value = subject.problem.weight * (value - len(unmixing) * subject.count @ common[:, 0])
    value -= np.vdot(unmixing @ normal.pooled(np.ones_like(common))[0], unmixing) / 2
    return value + normal.of_patterns(point)(curves)[0] - Distances(subject, point)(common, 0)[0]


def information(problem: Problem, name: str, point: Point) -> Array:
    """What one row holds on each curve of a family."""
    if name == "patterns":
        return np.full(problem.rank, 0.5)
    if name == "common":
        size = problem.seen.mean() * problem.channels
        return np.array([2 * size * (point.nu / (point.nu + size + 2) if problem.student_t else 1)])
    precision = point.unmixing[0].T @ point.unmixing[0]
    product = precision * np.linalg.inv(precision)
    return 1 + np.einsum("qd,qd->q", point.contrasts @ product, point.contrasts)


def _precision(unmixing: Array, curves: Array) -> tuple[Array, Array, Array]:
    """The steady precision, the filters f_j, and the multiple of f_j f_j' that a place adds."""
    return unmixing.T @ unmixing, unmixing[: curves.shape[1]], np.expm1(-curves)
