"""The move of τ and the shared patterns' lengths, started from exact draws of a posterior."""

import functools

import numpy as np
import pytest
from mcse import assert_mean

from stancorr.models.low_rank import sharing
from stancorr.models.low_rank.point import LOG_PATTERN_SD

SUBJECTS, CHANNELS, RANK = 2, 3, 2
ROOT = np.array([[1, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8]])
PRIOR = np.linalg.inv(ROOT @ ROOT.T)
WHITE = np.eye(CHANNELS) + 0.3 * np.random.default_rng(0).normal(size=(SUBJECTS, 3, 3))


def likelihood(own):
    """At most zero. It wants the subjects' patterns alike, and sees only their directions."""
    first, second = np.moveaxis(np.linalg.qr(own)[0], -3, 0)
    return 8 * ((first * second).sum(axis=-2) ** 2 - 1).sum(axis=-1)


@functools.cache
def exact_draws(n=200_000):
    rng = np.random.default_rng(1)
    mean = ROOT @ rng.normal(size=(n, CHANNELS, RANK))
    sd = rng.lognormal(LOG_PATTERN_SD, 1, n)
    apart = sd[:, None, None, None] * rng.normal(size=(n, SUBJECTS, CHANNELS, RANK))
    own = WHITE @ mean[:, None] + apart
    kept = np.log(rng.random(n)) < likelihood(own)
    return list(zip(mean[kept], own[kept], sd[kept], strict=True))[:2500]


def statistics(mean, own, sd):
    apart = (own - WHITE @ mean) / sd
    lengths = np.log((mean * (PRIOR @ mean)).sum(axis=0))
    return np.r_[np.log(sd), lengths, (apart**2).mean(axis=(0, 1)), likelihood(own)]


def check(prior=PRIOR, used=likelihood):
    rng, changes = np.random.default_rng(2), []
    for start in exact_draws():
        state = start
        for _ in range(3):
            state = sharing._move_sizes(*state, WHITE, prior, used, rng)
        changes.append(statistics(*state) - statistics(*start))
    assert_mean(np.array(changes)[None], 0)


def test_the_sizes_keep_their_posterior():
    check()


@pytest.mark.parametrize("fault", [{"prior": 1.3 * PRIOR}, {"used": lambda own: 0.0}])
def test_a_broken_move_of_the_sizes_is_caught(fault):
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check(**fault)


def test_a_broken_draw_of_the_lengths_is_caught(monkeypatch):
    def wrong(own, centre, sd, rng, redraw=sharing._redraw_lengths):
        return redraw(own, centre, 1.3 * sd, rng)

    monkeypatch.setattr(sharing, "_redraw_lengths", wrong)
    with pytest.raises(AssertionError, match="Monte Carlo errors off"):
        check()
