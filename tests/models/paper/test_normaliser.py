"""The prior of unit rows must not favour white noise, as a count of coordinates alone does."""

from functools import cache

import numpy as np
import pytest
from mcse import assert_mean
from scipy import special

import stancorr as sc
from stancorr.bridge.program import Program
from stancorr.gp import markov

PROGRAM = """
functions {
  #include lib/gp.stan
}
data { int order; int n_spans; vector[n_spans] span; array[3, 2] int span_at; }
parameters { vector[1] k; real amplitude; }
generated quantities {
  real value = rough_rows_log_normaliser(k, amplitude, 1e-3, order, span, span_at, 2.0);
}
"""


@cache
def exact_gain(k, amplitude):
    """The log mass of N(c e, amplitude² I) on a hemisphere over that of its k-dimensional part.

    Among many independent time points, the constant term settles at the best c.
    """
    step = np.pi / 2 / 2000
    angle, c = (np.arange(2000) + 0.5) * step, 1 - np.geomspace(1e-3, 1, 600)[:, None]
    log_density = -(1 + c**2 - 2 * c * np.cos(angle)) / (2 * amplitude**2)
    mass = special.logsumexp(log_density + (k - 1) * np.log(np.sin(angle)), axis=1).max()
    return mass + np.log(2 * step) - special.gammaln(k / 2) - k / 2 * np.log(2 * amplitude**2)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_term_for_an_independent_time_point_matches_quadrature(order, tmp_path):
    (tmp_path / "probe.stan").write_text(PROGRAM)
    span, span_at = markov.spans(np.array([0.0, 1.0]))
    data = {"order": order, "n_spans": len(span), "span": span, "span_at": span_at + 1}
    bound = Program.from_file(tmp_path / "probe.stan").bind(data)
    for s in (0.01, 0.05, 0.2, 0.4, 0.7, 1, 2, 50):
        # The term depends on s alone, so it may take out as much as any length of row gains.
        most = max(0, *(exact_gain(k, np.sqrt(s / k)) for k in (1, 2, 5, 11, 30)))
        for k in (1, 2, 5, 11):
            amplitude = np.sqrt(s / k)
            found = bound.constrain(np.array([k, amplitude]), everything=True)["value"]
            exact = exact_gain(k, amplitude)
            assert exact - 0.005 < found < 1.06 * most + 1e-9
            if s <= 0.2:
                assert found == pytest.approx(exact, rel=0.06)


@pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
@pytest.mark.parametrize("length_scale", [1e-4, 2e-3])
def test_the_prior_of_a_rough_process_keeps_its_stated_amplitude(length_scale):
    y = np.random.default_rng(0).standard_normal((400, 3))
    rough = sc.Process(
        kernel=sc.Matern(0.5),
        amplitude=sc.LogNormal(0.1, 0.3),
        length_scale=sc.LogNormal(length_scale, 0.01),
    )
    model = sc.DynamicModel(y, mean=0, sd=1, corr=rough, weight=None, prior="shared")
    fit = model.sample_prior(seed=1, chains=2, draws=600, cores=1)
    assert_mean(np.log(fit.idata.posterior["amplitude"].values), np.log(0.1))
