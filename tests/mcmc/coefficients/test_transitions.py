"""Each move keeps an exact draw exact, and a broken one is seen not to.

Parameters from the prior are an exact posterior draw for data that are simulated from them. So no
function of the two may change on average when a move is applied. The noise is logistic and uneven,
which leaves the guide's normal approximation wrong enough to need its corrections.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import small_study
from mcse import assert_mean
from scipy import linalg

import stancorr as sc
from stancorr.mcmc.coefficients import sweep, transitions
from stancorr.mcmc.coefficients.guide import Guide
from stancorr.mcmc.coefficients.linear import adjoint
from stancorr.mcmc.coefficients.target import Point

GAIN = np.array([3.0, 6.0, 4.0, 2.0, 12.0])
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
ROTATION = linalg.block_diag(TURN, TURN.T, 1.0)


class Logistic:
    """Each value is seen with logistic noise. One extra parameter is standard normal."""

    def __init__(self, values, rng):
        self.rate = GAIN[:, None, None] * np.resize([0.8, 3.5, 1.7], values.shape)
        self.data = values + rng.logistic(size=values.shape) / self.rate

    def value(self, point):
        gap = np.abs(self.rate * (point.values - self.data))
        return -np.sum(gap + 2 * np.log1p(np.exp(-gap))) - 0.5 * point.extras @ point.extras

    def scores(self, point, curves, reference):
        rate = self.rate[curves]
        return -rate * np.tanh(rate * (reference - self.data[curves]) / 2)

    def gradient(self, point, linear):
        gradient = np.zeros_like(point.coefficients)
        adjoint(linear, self.scores(point, slice(None), point.values), gradient)
        return self.value(point), gradient, -point.extras


@pytest.fixture(scope="module")
def prior():
    recording = small_study.recording(subjects=2, trials=2, times=5)
    model = sc.StudyModel(recording, "condition + (1 | subject)", weight=None)
    target = small_study.job_of(model).parts()[0]
    location = target.priors.location.copy()
    location[target.terms.episode_at[-1, :, 0]] += 2  # so that the data see the episodes
    terms = target.terms._replace(noise=np.full_like(target.terms.noise, 0.05))
    return replace(
        target, terms=terms, priors=target.priors._replace(location=location), n_extras=1
    )


def travel(target, guide, point, rng):
    return transitions.trajectory(target, guide, point, np.array([1.5]), 0.35, 3, rng)


def leap(kind, target, guide, point, rng, priors=None):
    believed = target if priors is None else replace(target, priors=priors)
    block = target.blocks[{"mean": 0, "sd": 1}.get(kind, 2)]
    own = partial(sweep._own_chains, believed, guide, block.curves, 0.5, rng)
    tilt = np.zeros_like(point.hyper)
    tilt[target.tilted] = [0.3, -0.4] * (len(target.tilted) // 2)
    shared = partial(sweep._shared_chain, believed, guide, block, 0.5, tilt, rng)
    chain = {"own": own, "both": partial(sweep._either_order, (own, shared), rng)}.get(kind, shared)
    value, reference = target.likelihood.value(point), 0.9 * target.likelihood.data
    return transitions.leap(target, guide, reference, point, value, block.curves, chain, tilt, rng)


def changes(prior, move, count=1200):
    """For each replicate, the change in each statistic that ever moves."""
    rng, priors, rows = np.random.default_rng(1), prior.priors, []
    guide = Guide(prior.terms, GAIN, ROTATION, priors.location)

    def statistics(target, point):
        pooled = priors.location_at >= 0
        centre = np.where(pooled, point.hyper[priors.location_at], priors.location)
        spread = np.where(pooled, np.exp(point.hyper[priors.spread_at]), priors.spread + 1e-9)
        hyper = (point.hyper - centre) / spread
        squares = (point.coefficients**2).sum(axis=1)
        return np.r_[hyper, hyper**2, squares, point.extras**2, target.likelihood.value(point)]

    for _ in range(count):
        hyper = small_study.draw_hyper(priors, rng)
        guide.update(prior.curves, hyper)
        coefficients = rng.standard_normal(prior.used.shape) * prior.used
        values = guide.values(prior.curves, coefficients)
        target = replace(prior, likelihood=Logistic(values, rng))
        start = end = Point(hyper, coefficients, rng.standard_normal(1), values)
        for _ in range(3):
            end = move(target, guide, end, rng).point
        assert np.allclose(end.values, guide.values(prior.curves, end.coefficients))
        rows.append(statistics(target, end) - statistics(target, start))
    rows = np.array(rows)
    moved = (np.abs(rows) > 1e-9).mean(axis=0)
    assert moved[-1] > 0.3, "the move is seldom accepted"
    return rows[None, :, moved > 0.05]


MOVES = {"trajectory": travel} | {
    kind: partial(leap, kind) for kind in ("mean", "sd", "pool", "own", "both")
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior(prior, name):
    assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.validate
@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior_closely(prior, name):
    assert_mean(changes(prior, MOVES[name], 30_000), 0)


@pytest.mark.parametrize("name", ["trajectory", "mean", "own"])
def test_a_move_without_its_metropolis_test_is_caught(prior, name, monkeypatch):
    monkeypatch.setattr(transitions, "_decide", lambda start, value, proposal, rng: proposal)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.parametrize("name", ["sd", "pool", "own"])
def test_a_chain_with_wrong_priors_is_caught(prior, name):
    wrong = prior.priors._replace(spread=1.5 * prior.priors.spread)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, partial(leap, name, priors=wrong)), 0)
