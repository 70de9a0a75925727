"""Each move keeps an exact draw exact, and a broken one is seen not to.

Parameters from the prior are an exact posterior draw for data that are simulated from them. So no
function of the two may change on average when a move is applied. The noise is logistic and uneven,
which leaves the guide's normal approximation wrong enough to need its corrections.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import small_study
from mcse import assert_mean
from scipy import linalg

import stancorr as sc
from stancorr.mcmc.adaptation import start_step_size
from stancorr.mcmc.basis_curves import sweep, transitions, tuning
from stancorr.mcmc.basis_curves.guide import update
from stancorr.mcmc.basis_curves.hyper_chains import Chain, Hints, Steps
from stancorr.mcmc.basis_curves.steering import Steering
from stancorr.mcmc.basis_curves.target import log_prior, used_coefficients
from stancorr.mcmc.basis_curves.transitions import Walker
from stancorr.mcmc.scan import Clock, State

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

    def scores(self, point, linear, curves, reference):
        point.scores[:] = -self.rate * np.tanh(self.rate * (reference - self.data) / 2)

    def gradient(self, point, linear):
        self.scores(point, linear, None, point.values)
        point.gradient[:], point.extra_gradient[:] = 0, -point.extras
        linear.add_gradient(point.scores, point.gradient)
        return self.value(point)


@pytest.fixture(scope="module")
def prior():
    recording = small_study.recording(subjects=2, trials=2, times=5)
    model = sc.StudyModel(recording, "condition + (1 | subject)", weight=None)
    target = small_study.job_of(model).parts()[0].target
    location = target.priors.location.copy()
    location[target.terms.episode_at[-1, :, 0]] += 2  # so that the data see the episodes
    terms = replace(target.terms, noise=0.05 * (target.terms.noise > 0))
    return replace(
        target, terms=terms, priors=replace(target.priors, location=location), n_extras=1
    )


def travel(target, walker, rng):
    walker.trajectory(np.array([1.5]), 0.35, 3, rng)


def leap(kind, target, walker, rng):
    block = target.blocks[{"mean": 0, "sd": 1}.get(kind, 2)]
    length = 10 * rng.random() ** 2 + 0.1
    shared, own = length * (kind != "own"), length * (kind in ("own", "both"))
    steps = Steps(block.shared, shared * len(block.shared), 3 * own, 4 * own)
    tilt = np.zeros_like(walker.point.hyper)
    tilt[target.tilted] = [0.3, -0.4] * (len(target.tilted) // 2)
    hints = Hints(tilt, uneven_births(target))
    walker.leap(0.9 * walker.likelihood.data, block.curves, steps, hints, rng)


def uneven_births(target):
    """Far from the prior: larger episodes, and more of them early on."""
    mass = np.diff(target.scout.new_table(5), prepend=0)
    return np.cumsum(mass * np.arange(mass.shape[1]) * np.resize([9, 3, 1, 1, 0], mass.shape), 1)


def rough(likelihood):
    stand_in = copy.copy(likelihood)
    stand_in.rate = 0.8 * likelihood.rate
    return Steering(stand_in, np.full_like(likelihood.data, 0.3))


def steered(move, target, walker, rng):
    walker.steering = rough(walker.likelihood)
    move(target, walker, rng)


def trusting(target, walker, rng):
    """A whole iteration under a stand-in, which the likelihood then judges."""
    point, likelihood = walker.point, walker.likelihood
    fields = tuning.Tuning(
        reference=0.9 * likelihood.data,
        gain=GAIN,
        rotation=ROTATION,
        stretch=np.array(0.5),
        extra_mass=np.array([1.5]),
        stand_in=np.array(0),
        power=np.array(1.0),
        offset=rough(likelihood).offset,
        trusted=np.array(True),
        step=start_step_size(0.35),
        reach=np.full(4, -1.0),
        tilt=np.zeros_like(point.hyper),
        births=uneven_births(target),
        **{name: np.zeros(()) for name in ("products", "total", "drift", "summed", "iteration")},
    )
    target = replace(
        target, likelihood=likelihood, stand_ins=(lambda power: rough(likelihood).stand_in,)
    )
    density = likelihood.value(point) + log_prior(target.priors, point)
    state = State(point.position.copy(), density, fields._asdict())
    state = sweep.Sampler(target, point.values).sweep(state, rng, Clock(rng.integers(2), 0))[0]
    walker.go_to(state.position)
    walker.value = state.log_density - log_prior(target.priors, point)


def changes(prior, move, count=1200, believed=None):
    """For each replicate, the change in each statistic that ever moves."""
    rng, priors, rows = np.random.default_rng(1), prior.priors, []
    walker = Walker(prior, prior.new_point().position, GAIN, ROTATION)
    walker.chain = Chain.of(believed or priors)
    point, used = walker.point, used_coefficients(prior.terms)

    def statistics():
        pooled = priors.location_at >= 0
        centre = np.where(pooled, point.hyper[priors.location_at], priors.location)
        spread = np.where(pooled, np.exp(point.hyper[priors.spread_at]), priors.spread + 1e-9)
        hyper = (point.hyper - centre) / spread
        squares = (point.coefficients**2).sum(axis=1)
        return np.r_[hyper, hyper**2, squares, point.extras**2, walker.likelihood.value(point)]

    def values():
        update(walker.guide, prior.curves, point.hyper)
        walker.guide.linear.values(point.coefficients, found := np.zeros_like(point.values))
        return found

    for _ in range(count):
        point.hyper[:], point.extras[:] = small_study.draw_hyper(priors, rng), rng.standard_normal()
        point.coefficients[:] = rng.standard_normal(used.shape) * used
        point.values[:] = values()
        walker.likelihood = Logistic(point.values, rng)
        walker.value, start = walker.likelihood.value(point), statistics()
        for _ in range(3):
            move(prior, walker, rng)
        assert np.allclose(point.values, values())
        assert walker.value == pytest.approx(walker.likelihood.value(point))
        rows.append(statistics() - start)
    rows = np.array(rows)
    moved = (np.abs(rows) > 1e-9).mean(axis=0)
    assert moved[-1] > 0.3, "the move is seldom accepted"
    return rows[None, :, moved > 0.05]


MOVES = {"trajectory": travel} | {
    kind: partial(leap, kind) for kind in ("mean", "sd", "pool", "own", "both")
}
MOVES |= {f"steered {name}": partial(steered, MOVES[name]) for name in ("trajectory", "both")}
MOVES["trusting"] = trusting


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior(prior, name):
    assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.validate
@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior_closely(prior, name):
    assert_mean(changes(prior, MOVES[name], 30_000), 0)


@pytest.mark.parametrize("name", ["trajectory", "mean", "own"])
def test_a_move_without_its_metropolis_test_is_caught(prior, name, monkeypatch):
    monkeypatch.setattr(transitions, "acceptance_probability", lambda log_ratio: 1.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name]), 0)


def test_trusting_a_stand_in_without_the_last_test_is_caught(prior, monkeypatch):
    monkeypatch.setattr(sweep, "acceptance_probability", lambda log_ratio: 1.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, trusting, 400), 0)


@pytest.mark.parametrize("name", ["sd", "pool", "own"])
def test_a_chain_with_wrong_priors_is_caught(prior, name):
    wrong = replace(prior.priors, spread=1.5 * prior.priors.spread)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name], believed=wrong), 0)
