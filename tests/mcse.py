"""Assertions that draws of shape (chain, draw, ...) are right to within Monte Carlo error.

The limit on |z| grows with the number of cells, so that a correct sampler fails one assertion in
about 2,000 whatever its size. A least ESS keeps a stuck chain from passing on its wide error.
"""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

FALSE_ALARM = 5e-4


def ess(draws):
    """Effective sample size of the mean of each cell."""
    draws = np.asarray(draws, dtype=float)
    return array_stats.ess(draws, chain_axis=0, draw_axis=1, method="mean")


def mcse(draws):
    """Monte Carlo standard error of the mean of each cell."""
    return np.std(draws, axis=(0, 1), ddof=1) / np.sqrt(ess(draws))


def assert_mean(draws, expected, *, expected_se=0.0, min_ess=100):
    """The mean of each cell is ``expected``, which may have a standard error of its own."""
    draws = np.asarray(draws, dtype=float)
    size = ess(draws)
    assert np.min(size) >= min_ess, f"ESS {np.min(size):.0f} is too low to judge"
    error = np.hypot(draws.std(axis=(0, 1), ddof=1) / np.sqrt(size), expected_se)
    _assert_small((draws.mean(axis=(0, 1)) - expected) / error, size)


def assert_share(events, expected, *, expected_se=0.0, min_ess=100):
    """Each cell of the boolean ``events`` is true with probability ``expected``."""
    size = ess(events)
    assert np.min(size) >= min_ess, f"ESS {np.min(size):.0f} is too low to judge"
    error = np.hypot(np.sqrt(expected * (1 - expected) / size), expected_se)
    _assert_small((np.mean(events, axis=(0, 1)) - expected) / error, size)


def assert_quantiles(draws, quantile, probabilities=(0.05, 0.25, 0.5, 0.75, 0.95), *, min_ess=100):
    """``quantile(p)`` gives the exact quantile of each cell."""
    below = np.stack([np.asarray(draws) <= quantile(p) for p in probabilities], axis=-1)
    assert_share(below, np.array(probabilities), min_ess=min_ess)


def assert_same(first, second, *, min_ess=100):
    """Two sets of draws have the same mean and the same spread in each cell."""
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    centre = (first.mean(axis=(0, 1)) + second.mean(axis=(0, 1))) / 2
    first, second = (np.stack([x, np.abs(x - centre)], axis=-1) for x in (first, second))
    assert np.min(ess(second)) >= min_ess, f"ESS {np.min(ess(second)):.0f} is too low to judge"
    assert_mean(first, second.mean(axis=(0, 1)), expected_se=mcse(second), min_ess=min_ess)


def _assert_small(z, size):
    z = np.abs(z)
    # The standard error is itself estimated, from about ESS / 4 degrees of freedom.
    limit = stats.t.isf(FALSE_ALARM / (2 * z.size), np.asarray(size) / 4)
    worst = np.unravel_index(np.argmax(z - limit), z.shape)
    assert np.all(z < limit), f"cell {worst} is {z[worst]:.1f} Monte Carlo errors off"
