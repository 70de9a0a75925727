"""Each move keeps an exact draw exact, and a broken one is seen not to.

Parameters from the prior are an exact posterior draw for data that are simulated from them. So no
function of the two may change on average when a move is applied. The noise is logistic and uneven,
which leaves the guide's normal approximation wrong enough to need its corrections.
"""

import copy
import itertools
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
from stancorr.mcmc.basis_curves.dense import Dense
from stancorr.mcmc.basis_curves.free import Free
from stancorr.mcmc.basis_curves.guide import update
from stancorr.mcmc.basis_curves.hyper_chains import Chain, Steps
from stancorr.mcmc.basis_curves.steering import Steering
from stancorr.mcmc.basis_curves.target import log_prior, used_coefficients
from stancorr.mcmc.basis_curves.transitions import Walker
from stancorr.mcmc.scan import Clock, State

GAIN = np.array([3.0, 6.0, 4.0, 2.0, 12.0])
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
ROTATION = linalg.block_diag(TURN, TURN.T, 1.0)


class Logistic:
    """Each value, plus a multiple of the one extra, is seen with logistic noise.

    The extra has a standard logistic prior.
    """

    def __init__(self, values, extras, rng):
        self.rate = GAIN[:, None, None] * np.resize([0.8, 3.5, 1.7], values.shape)
        self.effect = np.resize([0.03, -0.01, 0.02, 0.0], values.shape)
        self.data = values + self.effect * extras + rng.logistic(size=values.shape) / self.rate

    def value(self, point):
        gap = self.rate * (point.values + self.effect * point.extras - self.data)
        gap = np.abs(np.append(gap, point.extras))
        return -np.sum(gap + 2 * np.log1p(np.exp(-gap)))

    def scores(self, point, linear, curves, reference):
        gap = reference + self.effect * point.extras - self.data
        point.scores[:] = -self.rate * np.tanh(self.rate * gap / 2)

    def gradient(self, point, linear):
        self.scores(point, linear, None, point.values)
        point.gradient[:] = 0
        point.extra_gradient[:] = np.vdot(point.scores, self.effect) - np.tanh(point.extras / 2)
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
    priors = replace(target.priors, location=location)
    return replace(target, terms=terms, priors=priors, extras=np.zeros(1))


@pytest.fixture(scope="module")
def family(prior):
    """Two tied curves that share their episodes' times, under two further parents.

    The means' two curves take the place of the pair. One parent shifts the episodes' widths and
    the other spreads their sizes.
    """
    terms, priors = prior.terms, copy.deepcopy(prior.priors)
    episode_at, episodic = terms.episode_at[[4, 4, 4, 4, 4]], np.array([0, 0, 0, 1, 1])
    scale_at = terms.scale_at[[0, 1, 1, 4, 4]]
    spare = prior.blocks[1].shared  # the sds' scales, which no curve has now
    episode_at[3, :, 0] = spare[:4]
    priors.location[spare[:4]], priors.spread[spare[:4]] = -1.5, 1.0
    priors.location[spare[4:]], priors.spread[spare[4:]] = 0.0, 0.5
    priors.partner_at[spare] = -1
    priors.location_at[episode_at[4, :, 2]], priors.slope[episode_at[4, :, 2]] = spare[4], -0.7
    priors.spread_at[episode_at[3:, :, 0]] = spare[5]
    terms = replace(terms, episode_at=episode_at, episodic=episodic, scale_at=scale_at, n_tied=2)
    shared = np.r_[prior.blocks[2].shared, np.tile(spare[4:], 4)]
    blocks = *prior.blocks[:1] * 2, prior.blocks[2]._replace(curves=np.array([3, 4]), shared=shared)
    return replace(prior, terms=terms, priors=priors, blocks=blocks)


def travel(target, walker, rng):
    walker.trajectory(0.35, 3, rng)


def leap(kind, target, walker, rng, trust=1.0):
    block = target.blocks[{"mean": 0, "sd": 1}.get(kind, 2)]
    length = 10 * rng.random() ** 2 + 0.1
    shared, own = length * (kind != "own"), length * (kind in ("own", "both"))
    steps = Steps(block.shared, shared * len(block.shared), 3 * own, 4 * own)
    walker.leap(
        0.9 * walker.likelihood.data, block.curves, steps, uneven_births(target), rng, trust
    )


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
        stand_in=np.array(0),
        power=np.array(1.0),
        offsets=rough(likelihood).offset[None],
        trusted=np.array(True),
        step=start_step_size(0.35),
        reach=np.full(4, -1.0),
        births=uneven_births(target),
        **{
            name: np.zeros(())
            for name in ("extras", "informed", "total", "drift", "summed", "iteration")
        },
    )
    target = replace(
        target, likelihood=likelihood, stand_ins=(lambda power: rough(likelihood).stand_in,)
    )
    density = likelihood.value(point) + log_prior(target.priors, point)
    state = State(point.position.copy(), density, fields._asdict())
    state = sweep.Sampler(target, point.values).sweep(state, rng, Clock(rng.integers(2), 0))[0]
    walker.go_to(state.position)
    walker.value = state.log_density - log_prior(target.priors, point)


def free(normal, target, walker, rng):
    """What it has learnt is fixed, and somewhat wrong."""
    slopes = -0.4 * walker.likelihood.rate**2 * walker.likelihood.effect
    learnt = {"centre": [0.3], "root": [[0.25]], "inverse": [[4.0]], "slopes": [slopes]}
    learnt |= {"step": start_step_size(1.1), "normal": normal}
    learnt = {f"free_{name}": np.array(value) for name, value in learnt.items()}
    Free(np.array([0])).move(walker, learnt, rng, Clock(0, 0))


def changes(prior, move, count=1200, believed=None, rotation=ROTATION):
    """For each replicate, the change in each statistic that ever moves."""
    rng, priors, rows = np.random.default_rng(1), prior.priors, []
    walker = Walker(prior, prior.new_point().position, GAIN, rotation)
    walker.chain = Chain.of(believed or priors, prior.terms)
    point, used = walker.point, used_coefficients(prior.terms)

    def statistics():
        centre, spread = priors.moments(point.hyper)
        hyper = (point.hyper - centre) / (spread + 1e-9)
        squares = (point.coefficients**2).sum(axis=1)
        return np.r_[
            hyper, hyper**2, squares, point.extras, point.extras**2, walker.likelihood.value(point)
        ]

    def values():
        update(walker.guide, prior.curves, point.hyper)
        walker.guide.linear.values(point.coefficients, found := np.zeros_like(point.values))
        return found

    for _ in range(count):
        point.hyper[:], point.extras[:] = small_study.draw_hyper(priors, rng), rng.logistic()
        point.coefficients[:] = rng.standard_normal(used.shape) * used
        point.values[:] = values()
        walker.likelihood = Logistic(point.values, point.extras, rng)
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
MOVES |= {f"doubting {kind}": partial(leap, kind, trust=0.25) for kind in ("mean", "both")}
MOVES |= {"trusting": trusting, "free": partial(free, 0.0), "free, normal": partial(free, 1.0)}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior(prior, name):
    assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.validate
@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_posterior_closely(prior, name):
    assert_mean(changes(prior, MOVES[name], 30_000), 0)


@pytest.mark.parametrize("name", ["trajectory", "mean", "own", "doubting mean"])
def test_a_move_without_its_metropolis_test_is_caught(prior, name, monkeypatch):
    monkeypatch.setattr(transitions, "acceptance_probability", lambda log_ratio: 1.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.parametrize("name", ["free", "free, normal"])
def test_a_free_move_without_its_metropolis_test_is_caught(prior, name, monkeypatch):
    monkeypatch.setattr("stancorr.mcmc.basis_curves.free.acceptance_probability", lambda _: 1.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name]), 0)


@pytest.mark.parametrize("count", [1200, pytest.param(30_000, marks=pytest.mark.validate)])
@pytest.mark.parametrize("name", ["pool", "own"])
def test_tied_curves_and_further_parents_keep_the_posterior(family, name, count):
    assert_mean(changes(family, MOVES[name], count, rotation=np.eye(5)), 0)


def test_a_chain_with_a_wrong_parent_is_caught(family):
    wrong = replace(family.priors, slope=np.ones_like(family.priors.slope))
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(family, MOVES["pool"], believed=wrong, rotation=np.eye(5)), 0)


def test_trusting_a_stand_in_without_the_last_test_is_caught(prior, monkeypatch):
    monkeypatch.setattr(sweep, "acceptance_probability", lambda log_ratio: 1.0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, trusting, 400), 0)


@pytest.mark.parametrize("name", ["sd", "pool", "own"])
def test_a_chain_with_wrong_priors_is_caught(prior, name):
    wrong = replace(prior.priors, spread=1.5 * prior.priors.spread)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES[name], believed=wrong), 0)


@pytest.mark.validate
def test_surrogate_data_that_the_test_leaves_out_are_caught(prior, monkeypatch):
    as_data, calls = Walker._as_data, itertools.count()
    monkeypatch.setattr(Walker, "_as_data", lambda *given: as_data(*given) * (1 - next(calls) % 2))
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(prior, MOVES["doubting mean"], 30_000), 0)


@pytest.fixture(scope="module")
def one_cell():
    y = np.random.default_rng(1).normal(size=(4, 6, 2))
    target = sc.DynamicModel(y, weight=None)._model.core.job().parts()[0].target
    location = target.priors.location.copy()
    location[target.terms.episode_at[-1, :, 0]] += 2
    terms = replace(target.terms, noise=0.05 * (target.terms.noise > 0))
    priors = replace(target.priors, location=location)
    return replace(target, terms=terms, priors=priors, extras=np.zeros(1))


def travel_densely(target, walker, rng):
    """The means keep the guide. The others' curvature is somewhat wrong."""
    if not walker.dense:
        roots = np.eye(3) + 0.3 * np.random.default_rng(2).normal(size=(6, 3, 3))
        curvature = GAIN[2:, None] * (roots @ roots.mT) * GAIN[2:] / 6
        walker.use_dense([Dense.of(2, target.groups[1].functions, curvature, walker.guide.linear)])
    walker.trajectory(0.3, 3, rng, stretch=1.3)


@pytest.mark.parametrize("count", [1200, pytest.param(30_000, marks=pytest.mark.validate)])
def test_a_trajectory_with_a_dense_metric_keeps_the_posterior(one_cell, count):
    assert_mean(changes(one_cell, travel_densely, count), 0)


def test_a_velocity_that_is_not_of_its_metric_is_caught(one_cell, monkeypatch):
    draw = Dense.draw
    monkeypatch.setattr(
        Dense, "draw", lambda metric, noise, into, _: draw(metric, noise, into, 1.0)
    )
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean(changes(one_cell, travel_densely), 0)
