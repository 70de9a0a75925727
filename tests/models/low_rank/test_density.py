"""Our density and its gradients, against Stan's programs and against SciPy."""

import copy
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stancorr.bridge.program import Program, stan_path
from stancorr.design.cells import wide_design
from stancorr.geometry import low_rank
from stancorr.models.low_rank import sharing, stan_side, unmixing
from stancorr.models.low_rank.effects import Effects
from stancorr.models.low_rank.likelihood import Distances, Normal, log_density, of_all, subjects_of
from stancorr.models.low_rank.problem import Problem
from stancorr.models.low_rank.scatter import Rows

quick = settings(max_examples=14, deadline=None, derandomize=True)


@st.composite
def cases(draw, student_t=st.booleans(), subjects=st.sampled_from([0, 2])):  # noqa: B008
    rng, count = np.random.default_rng(draw(st.integers(0, 10**6))), draw(subjects)
    channels, steps = draw(st.integers(2, 5)), draw(st.integers(2, 4))
    cells, rows = draw(st.integers(1, 3)) + count, draw(st.sampled_from([15, 15, 250]))
    seen = rng.random((rows, channels)) > draw(st.sampled_from([0, 6])) / rows
    seen[np.arange(rows), rng.integers(channels, size=rows)] = True
    fixed = np.column_stack([np.ones(cells), rng.normal(size=(cells, min(cells - 1, 2)))])
    random, subject = fixed[:, :count], np.arange(cells) * count // cells
    between = draw(st.integers(1, 2)) if count else 1
    problem = Problem(
        y=rng.normal(size=seen.shape),
        seen=seen,
        at=np.sort(rng.integers(cells * steps, size=rows)),
        pooled=np.linalg.cholesky(0.5 + 0.5 * np.eye(channels)),
        effects=Effects(
            fixed, random, subject, between, wide_design(fixed, random, subject, count)
        ),
        steps=steps,
        rank=draw(st.integers(1, channels - 1)),
        weight=draw(st.sampled_from([0.3, 1.0])),
        student_t=draw(student_t),
        sd_changes=draw(st.booleans()),
    )
    return problem, stan_side.probes(problem), rng


@quick
@given(cases())
def test_density_and_reported_values_are_stans(case):
    problem, points, _ = case
    program = Program.from_file(stan_path(stan_side.shipped_name(problem.subjects > 0)))
    bound, subjects = program.bind(problem.stan_data()), subjects_of(problem)
    gaps = [stan_side.stan_density(bound, problem, x) - log_density(subjects, x) for x in points]
    assert np.ptp(gaps) < 1e-8
    position = stan_side.stan_position(bound, problem, points[1])
    generated = bound.constrain(position, everything=True)
    for name, value in points[1].reported(problem).items():
        np.testing.assert_allclose(generated[name], value, atol=1e-9, err_msg=name)


@quick
@given(cases())
def test_likelihood_is_that_of_the_reported_matrices(case):
    problem, points, _ = case
    size, whose = problem.channels, np.repeat(problem.effects.subject, problem.steps)

    def gap(point):
        draw, total, nu = point.reported(problem), 0.0, point.nu
        steady = draw["steady"].reshape(-1, size, size)[whose][:, *low_rank.all_pairs(size)]
        loading = draw["loading"].reshape(-1, problem.rank, size)[whose]
        matrices = low_rank.correlation_matrices(steady, loading, draw["curve"][:, None])[:, 0]
        if problem.subjects:
            sd = draw["steady_sd"][whose] * np.exp(draw["common"])
            sd *= low_rank.variances(loading, draw["curve"][:, None])[:, 0] ** 0.5
        else:
            sd = draw["channel_sd"]
        matrices *= sd[:, :, None] * sd[:, None]
        keys, alike = np.unique(np.c_[problem.at, problem.seen], axis=0, return_inverse=True)
        for k, (at, *seen) in enumerate(keys):
            part, y = matrices[at][np.ix_(*[np.flatnonzero(seen)] * 2)], problem.y[alike == k]
            normal = stats.multivariate_normal(cov=part)
            heavy = stats.multivariate_t(shape=part * (nu - 2) / nu, df=nu)
            total += np.sum(
                (heavy if problem.student_t else normal).logpdf(y[:, np.flatnonzero(seen)])
            )
        likelihood = log_density(subjects_of(problem), point) - point.log_prior(problem)
        return likelihood - problem.weight * total

    assert np.ptp([gap(point) for point in points]) < 1e-8


def assert_gradient(function, at, rng):
    direction = 1e-5 * rng.normal(size=at.shape)
    change = (function(at + direction)[0] - function(at - direction)[0]) / 2
    np.testing.assert_allclose(np.vdot(function(at)[1], direction), change, rtol=1e-5, atol=1e-11)


def blocks_of(problem, point, factors):
    subjects = subjects_of(problem)
    normals = [Normal(each, point, factors(len(each.y))) for each in subjects]
    blocks = {"patterns": [normal.of_patterns(point) for normal in normals]}
    if problem.sd_changes:
        blocks["common"] = [partial(Distances(each, point), nu=point.nu) for each in subjects]
    if problem.sd_changes and not problem.subjects:
        blocks["own"] = [normals[0].of_own_sds(point)]
    return {name: of_all(subjects, each) for name, each in blocks.items()}


@quick
@given(cases())
def test_gradients_of_the_curves(case):
    problem, (_, point, _), rng = case
    factors = partial(rng.gamma, 3, 1) if problem.student_t else np.ones
    for name, likelihood in blocks_of(problem, point, factors).items():
        assert_gradient(likelihood, point.curves[name].values, rng)


@quick
@given(cases(student_t=st.just(False)))
def test_each_block_of_curves_follows_the_whole_density(case):
    problem, (_, point, other), _ = case
    subjects = subjects_of(problem)
    for name, likelihood in blocks_of(problem, point, np.ones).items():
        changed = copy.copy(point)
        changed.curves = point.curves | {name: other.curves[name]}
        whole = [log_density(subjects, x) - x.log_prior(problem) for x in (point, changed)]
        block = [likelihood(x.curves[name].values)[0] for x in (point, changed)]
        assert np.diff(block) == pytest.approx(np.diff(whole))


class Checked:
    """In place of `Trajectories`: checks force and reversibility, and takes one long step."""

    def __init__(self, rng):
        self.rng, self.tuning, self.clock = rng, {}, SimpleNamespace(warming_up=False)

    def __call__(self, name, start, evaluate, drift, duration):
        momentum = self.rng.normal(size=evaluate(start)[1].shape)
        ahead, behind, far = (drift(start, momentum, time)[0] for time in (1e-5, -1e-5, 0.1))
        slope = (evaluate(ahead)[0] - evaluate(behind)[0]) / 2e-5
        assert np.vdot(evaluate(start)[1], momentum) == pytest.approx(slope, rel=1e-5, abs=1e-6)
        np.testing.assert_allclose(drift(far, momentum, -0.1)[0], start, atol=1e-10)
        self.change = evaluate(far)[0] - evaluate(start)[0]
        return far


@quick
@given(cases(student_t=st.just(False)))
def test_moves_of_the_sources_follow_the_density_and_hold_what_they_should(case):
    problem, (_, point, _), rng = case
    subjects, run, rank = subjects_of(problem), Checked(rng), problem.rank
    normals = [Normal(each, point) for each in subjects]
    excess = [np.expm1(-each.at_point(point)[1]) for each in subjects]
    pooled = np.array(
        [n.pooled(np.c_[x, 0 * x[:, 0] + 1]) for n, x in zip(normals, excess, strict=True)]
    )
    before, start = log_density(subjects, point), point.unmixing.copy()

    steady = pooled[0, -1] + np.diag(point.ridge[0])
    moved = unmixing.move_steady(point, normals[0], steady, pooled[0, :-1], run)
    overlap = moved @ np.linalg.inv(start[0])[:, :rank]
    np.testing.assert_allclose(np.tril(overlap, -1), 0, atol=1e-10)
    assert (overlap.diagonal() > 0).all()

    if problem.subjects:
        sharing.move_patterns(point, normals, pooled[:, :-1], run)
        overlap = point.unmixing @ point.shared.own
        np.testing.assert_allclose(np.tril(overlap, -1), 0, atol=1e-10)
    else:
        point.unmixing[0] = unmixing.rotate_patterns(point, normals[0], pooled[0, :-1], run)
        assert run.change == pytest.approx(log_density(subjects, point) - before)
    np.testing.assert_allclose(point.unmixing.mT @ point.unmixing, start.mT @ start, atol=1e-12)


@quick
@given(cases(subjects=st.just(0)))
def test_matrices_stand_for_rows(case):
    problem, (point, *_), rng = case
    rows, white = Rows(problem.y, problem.at, problem.places), point.unmixing[0]
    gain = rng.uniform(0.5, 2, (problem.places, problem.channels))
    filters, excess = white[: problem.rank], point.curves["patterns"].values
    for use in (
        lambda each: each.scaled(gain).pooled(excess),
        lambda each: each.power(filters, and_sum=white),
        lambda each: each.quadratic(white.T @ white, filters, excess)(gain),
    ):
        np.testing.assert_allclose(use(rows.matrices()), use(rows), atol=1e-10)
