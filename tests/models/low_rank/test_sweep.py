"""The sampler against importance sampling from the prior, written out apart from it."""

import functools

import numpy as np
import pytest
from mcse import assert_mean
from scipy.special import gammaln

from stancorr.geometry.low_rank import all_pairs, correlation_matrices
from stancorr.mcmc.scan import Clock
from stancorr.models.low_rank import curves, sweep
from stancorr.models.low_rank.effects import Effects
from stancorr.models.low_rank.hamiltonian import Trajectories
from stancorr.models.low_rank.likelihood import Normal, subjects_of
from stancorr.models.low_rank.problem import Problem
from stancorr.models.low_rank.start import first_point

A, B = all_pairs(3)


@functools.cache
def make(name):
    rng = np.random.default_rng(5)
    y = rng.normal(size=(12, 3)) + rng.normal(size=(12, 1)) * np.repeat([0.1, 0.5, 3], 4)[:, None]
    y /= y.std(axis=0)
    seen = np.ones(y.shape, dtype=bool)
    design = np.ones((1, 1)) if name == "plain" else np.array([[1.0, 1], [1, -1]])
    effects = Effects(design, design[:, :0], np.zeros(len(design), int), 1, design)
    if name == "plain":
        return Problem(y, seen, np.arange(12) // 4, None, effects, 3, 2, 0.3, False, True)
    seen[[0, 5, 5, 9, 10], [0, 1, 2, 2, 0]] = False
    return Problem(y, seen, np.arange(12) // 3, None, effects, 2, 1, 0.3, True, True)


def statistics(corr, sd, hyper, ridge, nu, problem):
    """Each (draw, ...) array, flattened side by side, with squares for the spreads."""
    parts = [corr, corr**2, np.log(sd), np.log(sd / sd[:, :1])[:, 1:] ** 2, np.log(ridge)]
    hyper = hyper[..., : 1 + problem.design.shape[1]]  # One cell has no use for the third.
    parts += [hyper[:, :-2].mean(axis=1), hyper[:, -2:], (hyper[:, :-2] ** 2).mean(axis=1)]
    parts += [np.log(nu)] * problem.student_t
    return np.concatenate([part.reshape(len(corr), -1) for part in parts], axis=1)


def weighted_prior_draws(problem, rng, n):
    rank, steps, effects = problem.rank, problem.steps, problem.design.shape[1]
    ridge = rng.gamma(0.5, 4, (n, 3))
    normals = rng.normal(size=(n, 4, 3))
    factor = np.sqrt(ridge)[..., None] * np.linalg.cholesky(np.linalg.inv(normals.mT @ normals))
    loading = factor @ np.linalg.qr(rng.normal(size=(n, 3, rank)))[0]
    hyper = rng.normal(np.log(0.2), [1.5, 1, 1.5], (n, rank + 2, 3))
    nu = rng.gamma(2, 10, n)

    m, length = np.arange(steps), np.exp(hyper[..., 1, None])
    spread = np.sqrt(4 * length / np.sqrt(3)) / (1 + (np.pi * m * length) ** 2 / 3)
    spread = np.exp(hyper[..., [0, 2][:effects], None]) * spread[:, :, None]
    spread[:, :, 0, 0] = 0
    waves = np.cos(np.pi * np.outer(m + 0.5, m) / steps) * np.where(m, np.sqrt(2), 1)
    spread = spread.reshape(n, rank + 2, -1)[:, [*range(rank + 2), -1, -1]]
    values = (spread * rng.normal(size=spread.shape)) @ np.kron(problem.design, waves).T
    values = np.clip(values, -8, 8).mT  # Beyond this the weights are zero anyway.
    own = values[..., -3:] - values[..., -3:].mean(axis=-1, keepdims=True)
    gain = np.exp(values[..., rank, None] + own)
    change = (loading[:, None] * np.expm1(values[..., None, :rank])) @ loading.mT[:, None]
    matrices = ((factor @ factor.mT)[:, None] + change) * gain[..., None] * gain[..., None, :]

    total = np.zeros(n)
    for y, seen, at in zip(problem.y, problem.seen, problem.at, strict=True):
        part, size = matrices[:, at][:, seen][:, :, seen], seen.sum()
        distance = np.abs(np.linalg.solve(part, y[seen]) @ y[seen])
        total -= np.linalg.slogdet(part)[1] / 2
        if problem.student_t:
            total += gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu)
            total -= (nu + size) / 2 * np.log1p(distance / nu)
        else:
            total -= distance / 2
    sd = np.sqrt(np.einsum("npdd->npd", matrices))
    corr = matrices[..., A, B] / sd[..., A] / sd[..., B]
    return statistics(corr, sd, hyper, ridge, nu, problem), np.exp(problem.weight * total) * (
        nu > 2
    )


@functools.cache
def exact(name, n):
    rng = np.random.default_rng(1)
    parts = [weighted_prior_draws(make(name), rng, 50_000) for _ in range(n // 50_000)]
    values, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 300
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def check(name, draws, n, min_ess=40):
    problem, rng = make(name), np.random.default_rng(2)
    first = first_point(problem)
    transition = sweep.Sweep(problem, first)
    state, kept = transition.start(rng), []
    for iteration in range(100 + draws):
        state, _ = transition(state, rng, Clock(iteration, 100))
        point = first.unpacked(state.position)
        draw = point.reported(problem)
        corr = correlation_matrices(draw["steady"][A, B], draw["loading"], draw["curve"])[:, A, B]
        sd = draw["channel_sd"] * (np.sqrt(1 - 2 / point.nu) if problem.student_t else 1)
        hyper = np.log([draw[k] for k in ("amplitude", "length_scale", "effect_amplitude")]).T
        kept.append((corr, sd, hyper, point.ridge[0], point.nu))
    values = statistics(*(np.array(part) for part in zip(*kept[100:], strict=True)), problem)
    mean, error = exact(name, n)
    assert_mean(values[None], mean, expected_se=error, min_ess=min_ess)


@pytest.mark.parametrize("name", ["plain", "student-t, gaps and cells"])
@pytest.mark.parametrize(
    ("draws", "n"), [(1000, 200_000), pytest.param(10_000, 1_500_000, marks=pytest.mark.validate)]
)
def test_sweep_samples_the_posterior(name, draws, n):
    check(name, draws, n)


def _wrong_steady(point, normal, steady, *others, move=sweep.move_steady):
    return move(point, normal, 1.5 * steady, *others)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (sweep, "move_steady", _wrong_steady),
        pytest.param(curves, "_NO_LEVEL", 0.0, marks=pytest.mark.validate),
        pytest.param(sweep, "RIDGE_SHAPE", 1.0, marks=pytest.mark.validate),
    ],
)
def test_a_broken_move_is_caught(monkeypatch, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check("plain", 400 if name == "move_steady" else 3000, 200_000, min_ess=2)


def check_rotation(sign):
    """Alone, since twelve rows say too little of the patterns for a fault to show in the sweep."""
    problem, rng = make("plain"), np.random.default_rng(3)
    point, tuning, kept = first_point(problem), {}, []
    normal, start = Normal(subjects_of(problem)[0], point, None), point.unmixing[0].copy()
    mixing = np.linalg.inv(start)
    extra = mixing @ np.array([np.diag([3.0, 0, -3]), np.diag([-2.0, 2, 0])]) @ mixing.T
    for iteration in range(2100):
        run = Trajectories(tuning, rng, Clock(iteration, 100))
        point.unmixing[0] = sweep.rotate_patterns(point, normal, sign * extra, run)
        kept.append((point.unmixing[0] @ mixing)[:2] ** 2)

    turns = np.linalg.qr(rng.normal(size=(100_000, 3, 3)))[0][:, :2]
    filters = turns @ start
    weights = np.exp(-np.einsum("nja,jab,njb->n", filters, extra, filters) / 2)
    weights /= weights.sum()
    mean = np.tensordot(weights, turns**2, 1)
    error = np.sqrt(np.tensordot(weights**2, (turns**2 - mean) ** 2, 1))
    assert_mean(np.array(kept)[None, 100:], mean, expected_se=error)


def test_the_rotation_samples_its_conditional_unless_it_is_broken():
    check_rotation(1)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check_rotation(-1)
