import numpy as np
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from stancorr.results import summaries as cells
from stancorr.results.diagnostics import complaints, diagnostic_table
from stancorr.results.mixing import ess_and_r_hat, mean_ess, mixing_of

AXES = {"chain_axis": 0, "draw_axis": 1}


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    chains=st.integers(2, 5),
    length=st.integers(4, 301),
    memory=st.sampled_from([-0.9, -0.4, 0.0, 0.6, 0.99]),
    apart=st.sampled_from([0.0, 2.0]),
    ties=st.booleans(),
    seed=st.integers(0, 99),
)
def test_equal_to_arviz(chains, length, memory, apart, ties, seed):
    noise = np.random.default_rng(seed).standard_t(4, (chains, length, 2, 3))
    draws = lfilter([1], [1, -memory], noise, axis=1)
    draws[0, :, 0] += apart
    draws[0, :, 1] *= 1 + apart
    if ties and length > 20:
        draws = np.round(2 * draws)
    ess, r_hat, tail = mixing_of(draws)
    if length % 2 == 0:  # ArviZ's quantile counts a middle draw that both then leave out.
        expected = array_stats.ess(draws, method="tail", prob=(0.025, 0.975), **AXES)
        np.testing.assert_allclose(tail, expected, rtol=1e-8)
    np.testing.assert_allclose(ess, array_stats.ess(draws, method="bulk", **AXES), rtol=1e-8)
    np.testing.assert_allclose(r_hat, array_stats.rhat(draws, **AXES), rtol=1e-8)
    block = np.ascontiguousarray(draws.reshape(-1, 6).T)
    expected = array_stats.ess(draws, method="mean", **AXES).ravel()
    np.testing.assert_allclose(mean_ess(block, chains), expected, rtol=1e-8)


def test_degenerate_cells_are_nan_and_stuck_chains_fail():
    draws = np.random.default_rng(0).normal(size=(2, 50, 5))
    draws[..., 0], draws[1, 3, 1], draws[0, 9, 2], draws[..., 3] = 1.0, np.nan, np.inf, [[0], [1]]
    ess, r_hat = ess_and_r_hat(draws)
    assert np.isnan(ess[:3]).all() and np.isnan(r_hat[:3]).all()
    assert r_hat[3] > 100 and r_hat[4] < 1.1
    assert np.isnan(ess_and_r_hat(draws[:, :3])).all()


def test_one_chain_is_judged_by_its_halves():
    steady = np.random.default_rng(0).normal(size=(1, 1000))
    assert ess_and_r_hat(steady)[1] < 1.02 < ess_and_r_hat(steady + np.linspace(0, 2, 1000))[1]


def test_blocks_and_units_change_nothing(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(3, 60, 7, 2))[:, :41]
    expected, before = ess_and_r_hat(draws), draws.copy()
    monkeypatch.setattr(cells, "_BLOCK_VALUES", 500)
    np.testing.assert_allclose(ess_and_r_hat(draws * 2.0**-60), expected)
    interval = cells.band(draws, 0.9)
    np.testing.assert_allclose(interval.mean, draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(interval[1:], np.quantile(draws, [0.05, 0.95], axis=(0, 1)))
    assert np.array_equal(draws, before)


def test_a_chain_that_lingers_in_a_tail_is_reported():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert diagnostic_table({"x": mixing_of(draws)}, {"x"}, set()).loc["x", "converged"]
    for chain in draws:  # The same values, with the lowest 2.5% in one run
        order = np.argsort(chain)
        lowest, others = chain[order[:24]], chain[np.sort(order[24:])]
        chain[:] = np.insert(others, 300, lowest)
    table = diagnostic_table({"x": mixing_of(draws)}, {"x"}, set())
    assert table.loc["x", "ess_bulk"] > 400 and table.loc["x", "r_hat"] < 1.02
    fault, advice = complaints(table, draws=1000, tune=300)
    assert "tail ESS falls to" in fault and "Sample again with draws=" in advice
