"""The table of births: its draws against its density, and what it learns."""

import numpy as np
import pytest
import small_study
from mcse import assert_mean
from scipy import special

import stancorr as sc
from stancorr.jit import light
from stancorr.jit.views import numbers
from stancorr.mcmc.basis_curves.births import birth_odds, draw_birth

LOCATION, SPREAD = 0.3, 1.6  # of the logit of an episode's centre


@light
def draw(row, choice, z):
    return draw_birth(numbers(row), choice, numbers(z))


@light
def odds(row, size, width, place, centre):
    return birth_odds(numbers(row), size, width, place, centre, SPREAD)


def draws(row, count, rng):
    return np.array([draw(row, rng.random(), rng.standard_normal(4)) for _ in range(count)])


def test_a_draw_weighted_by_its_odds_is_one_from_the_prior():
    rng = np.random.default_rng(0)
    row = np.cumsum(rng.uniform(0.2, 1, 4 * 7 * 5) * np.linspace(3, 1, 4 * 7 * 5))

    def moments(size, width, centre, power):
        place = (special.logit(centre) - LOCATION) / SPREAD
        found = np.array([odds(row, *x) for x in zip(size, width, place, centre, strict=True)])
        weight = found**power / (1 + found)
        return weight[:, None] * np.c_[np.ones(len(size)), size, width, centre]

    size, width, place = rng.standard_normal((3, 50_000))
    prior = moments(size, width, special.expit(LOCATION + SPREAD * place), 1)
    table = moments(*draws(row, 50_000, rng).T, 0)
    assert_mean((table - prior)[None], 0)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        assert_mean((1.1 * table - prior)[None], 0)


def test_the_table_finds_a_brief_change():
    times, rng = np.linspace(0, 1, 100), np.random.default_rng(0)
    data = sc.simulate.from_curves(times, 0.6 * (abs(times - 0.7) < 0.03), trials=30, seed=0)
    state = small_study.job_of(sc.DynamicModel(data.y)).parts()[0].start(rng)
    centres = draws(state.tuning["births"][-1], 200, rng)[:, 2]
    assert np.mean(abs(centres - 0.7) < 0.03) > 0.8
