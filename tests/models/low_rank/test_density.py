"""The fast density and its gradients, against Stan's program and against SciPy."""

import copy
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stancorr.geometry import low_rank
from stancorr.models.low_rank import stan_side, unmixing
from stancorr.models.low_rank.gaps import Gaps
from stancorr.models.low_rank.likelihood import Distances, Normal, log_density
from stancorr.models.low_rank.point import draw_prior
from stancorr.models.low_rank.problem import Problem
from stancorr.models.low_rank.scatter import Rows

quick = settings(max_examples=12, deadline=None, derandomize=True)


@st.composite
def cases(draw, student_t=st.booleans()):  # noqa: B008
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    channels, steps, cells = (
        draw(st.integers(2, 5)),
        draw(st.integers(2, 4)),
        draw(st.integers(1, 3)),
    )
    seen = rng.random((15, channels)) > draw(st.sampled_from([0, 0.4]))
    seen[np.arange(15), rng.integers(channels, size=15)] = True
    problem = Problem(
        y=rng.normal(size=seen.shape),
        seen=seen,
        at=np.sort(rng.integers(cells * steps, size=15)),
        design=np.column_stack([np.ones(cells), rng.normal(size=(cells, min(cells - 1, 1)))]),
        steps=steps,
        rank=draw(st.integers(1, channels - 1)),
        weight=draw(st.sampled_from([0.3, 1.0])),
        student_t=draw(student_t),
        sd_changes=draw(st.booleans()),
    )
    return problem, [mild_point(problem, rng) for _ in range(3)], rng


def mild_point(problem, rng):
    point = draw_prior(problem, rng)
    point.unmixing = np.linalg.qr(point.unmixing)[0] + 0.1 * rng.normal(size=point.unmixing.shape)
    for curves in (point.patterns, point.common, point.own):
        curves.hyper[:] = rng.normal(-1, 0.3, curves.hyper.shape)
    return point


@quick
@given(cases())
def test_density_and_reported_values_are_stans(case):
    problem, points, _ = case
    bound = stan_side.shipped_program().bind(problem.stan_data())
    assert np.ptp([stan_side.density_gap(bound, problem, point) for point in points]) < 1e-8
    generated = bound.constrain(stan_side.stan_position(bound, points[0]), everything=True)
    for name, value in points[0].reported(problem).items():
        np.testing.assert_allclose(generated[name], value, atol=1e-9, err_msg=name)


@quick
@given(cases())
def test_likelihood_is_that_of_the_reported_matrices(case):
    problem, points, _ = case

    def gap(point):
        draw, total = point.reported(problem), 0.0
        steady = draw["steady"][low_rank.all_pairs(problem.channels)]
        matrices = low_rank.correlation_matrices(steady, draw["loading"], draw["curve"])
        matrices *= draw["channel_sd"][:, :, None] * draw["channel_sd"][:, None]
        for y, seen, at in zip(problem.y, problem.seen, problem.at, strict=True):
            part, nu = matrices[at][np.ix_(seen, seen)], point.nu
            if problem.student_t:
                total += stats.multivariate_t(shape=part * (nu - 2) / nu, df=nu).logpdf(y[seen])
            else:
                total += stats.multivariate_normal(cov=part).logpdf(y[seen])
        return log_density(problem, point) - point.log_prior() - problem.weight * total

    assert np.ptp([gap(point) for point in points]) < 1e-8


def assert_gradient(function, at, rng):
    direction = 1e-5 * rng.normal(size=at.shape)
    change = (function(at + direction)[0] - function(at - direction)[0]) / 2
    np.testing.assert_allclose(np.vdot(function(at)[1], direction), change, rtol=1e-5, atol=1e-11)


@quick
@given(cases())
def test_gradients_of_the_curves(case):
    problem, (point, *_), rng = case
    gaps, log_sd = Gaps(problem), point.log_sd(problem)
    normal = Normal(problem, gaps, rng.gamma(3, size=len(problem.y)))
    for likelihood, curves in (
        (normal.of_patterns(point, normal.scatter.scaled(np.exp(-log_sd)), log_sd), point.patterns),
        (normal.of_own_sds(point, normal.quadratic(point)), point.own),
        (partial(Distances(problem, gaps, point), nu=point.nu), point.common),
    ):
        assert_gradient(likelihood, curves.values(problem), rng)


@quick
@given(cases(student_t=st.just(False)))
def test_each_block_follows_the_whole_density(case):
    problem, (point, other, _), rng = case
    gaps, log_sd = Gaps(problem), point.log_sd(problem)
    normal = Normal(problem, gaps, np.ones(len(problem.y)))
    scaled, curves = normal.scatter.scaled(np.exp(-log_sd)), point.patterns.values(problem)

    def whole(**changes):
        changed = copy.copy(point)
        vars(changed).update(changes)
        return log_density(problem, changed) - log_density(problem, point)

    blocks = {"patterns": normal.of_patterns(point, scaled, log_sd)}
    if problem.sd_changes:
        blocks["own"] = normal.of_own_sds(point, normal.quadratic(point))
    for name, likelihood in blocks.items():
        old, new = getattr(point, name), getattr(other, name)
        change = [likelihood(c.values(problem))[0] + c.log_prior() for c in (old, new)]
        assert change[1] - change[0] == pytest.approx(whole(**{name: new}))

    changes = []

    def run(name, start, evaluate, drift, duration):
        momentum = rng.normal(size=evaluate(start)[1].shape)
        ahead, behind, far = (drift(start, momentum, time)[0] for time in (1e-5, -1e-5, 0.3))
        slope = (evaluate(ahead)[0] - evaluate(behind)[0]) / 2e-5
        assert np.vdot(evaluate(start)[1], momentum) == pytest.approx(slope, rel=1e-5, abs=1e-7)
        np.testing.assert_allclose(drift(far, momentum, -0.3)[0], start, atol=1e-10)
        changes.append(evaluate(far)[0] - evaluate(start)[0])
        return far

    pooled = scaled.pooled(
        problem.weight * np.column_stack([np.expm1(-curves), 0 * curves[:, 0] + 1])
    )
    at = partial(normal.gap_terms, excess=np.expm1(-curves), log_sd=log_sd) if gaps else None
    steady, start = pooled[-1] + np.diag(point.ridge), point.unmixing
    moved = unmixing.move_rows(start, problem, steady, pooled[:-1], at, run)
    turned = unmixing.rotate_patterns(start, problem, curves, pooled[:-1], at, run)
    assert changes == pytest.approx([whole(unmixing=moved), whole(unmixing=turned)])
    np.testing.assert_allclose(turned.T @ turned, start.T @ start, atol=1e-12)


@quick
@given(cases())
def test_matrices_stand_for_rows(case):
    problem, (point, *_), _ = case
    rows, gain = Rows(problem.y, problem.at, problem.places), np.exp(point.log_sd(problem))
    filters, excess = point.unmixing[: problem.rank], point.patterns.values(problem)
    for use in (
        lambda each: each.scaled(gain).pooled(excess),
        lambda each: each.power(filters),
        lambda each: each.quadratic(point.unmixing.T @ point.unmixing, filters, excess)(gain),
    ):
        np.testing.assert_allclose(use(rows.matrices()), use(rows), atol=1e-10)


def test_an_edit_to_the_installed_program_is_noticed(tmp_path, monkeypatch):
    assert stan_side.shipped_is_intact()
    path = tmp_path / "low_rank.stan"
    path.write_text(stan_side.shipped_program().source.replace("gamma(2, 0.1)", "gamma(2, 0.2)"))
    monkeypatch.setattr(stan_side, "stan_path", lambda name: path)
    assert not stan_side.shipped_is_intact()
