"""Running warm-up statistics equal those of the stored draws."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stancorr.mcmc.adaptation import add_draw, autocorrelation


def test_running_moments_give_the_mean_and_the_autocorrelation_of_the_last_window():
    rng, rates = np.random.default_rng(0), [-0.5, 0.0, 0.8]
    series = [lfilter([1], [1, -rate], rng.standard_normal(5000)) + 7 for rate in rates]
    draws, moments = np.column_stack([*series, np.ones(5000)]), np.zeros((4, 4))
    for window in (100 * draws[:50], draws):
        for count, draw in enumerate(window, 1):
            add_draw(moments, draw, count)
    assert moments[0] == pytest.approx(draws.mean(axis=0))
    assert autocorrelation(moments) == pytest.approx([*rates, 0], abs=0.04)
