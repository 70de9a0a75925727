import warnings
from unittest.mock import Mock

import arviz_stats
import numpy as np
import pandas as pd
import pytest
from synthetic_fit import make_fit, static_fit

import stancorr as sc
from stancorr.results.fit import build_tree, pair_coords
from stancorr.run.driver import Run


def test_correlation_table():
    fit = make_fit(["w", "x", "y", "z"], 5)
    table, draws = fit.correlation(prob=0.8), fit.idata.posterior["corr"]
    assert list(table) == ["time", "a", "b", "mean", "lower", "upper", "ess_bulk", "r_hat"]
    assert list(table.a + table.b) == ["xw", "yw", "yx", "zw", "zx", "zy"] * 5
    assert np.array_equal(table.time, np.repeat(fit.times, 6))
    np.testing.assert_allclose(table["mean"], draws.mean(("chain", "draw")).values.ravel())
    np.testing.assert_allclose(table.upper, draws.quantile(0.9, ("chain", "draw")).values.ravel())
    np.testing.assert_allclose(table.r_hat, arviz_stats.rhat(fit.idata)["corr"].values.ravel())
    np.testing.assert_allclose(table.ess_bulk, arviz_stats.ess(fit.idata)["corr"].values.ravel())


def test_dates_and_plug_ins_in_tables():
    dates = pd.date_range("2020-01-01", periods=4).values
    fit = make_fit(2, dates, fixed=["sd"])
    table = fit.sd()
    assert list(table)[:3] == ["time", "channel", "mean"]
    assert table.time[2] == pd.Timestamp("2020-01-02")
    assert np.array_equal(table.lower, fit.idata.posterior["sd"][0, 0].values.ravel())
    assert np.array_equal(table.lower, table.upper) and table.r_hat.isna().all()
    assert "sd" not in fit.diagnostics().index
    assert fit.mean()["mean"].between(9, 11).all()


def test_matrices_and_covariances_of_a_reordered_band():
    fit = make_fit(4, band=2, order=[2, 0, 3, 1])
    posterior = fit.idata.posterior
    corr, cov = fit.correlation_matrix(draws=True), fit.covariance_matrix(draws=True)
    assert corr.dims == ("chain", "draw", "time", "a", "b")
    assert (corr.sel(a="c0", b="c3").values == posterior["corr"].sel(pair="c3:c0").values).all()
    assert (corr.sel(a="c0", b="c1") == 0).all() and (corr.sel(a="c1", b="c1") == 1).all()
    assert np.linalg.eigvalsh(corr).min() > 0
    sd = posterior["sd"].values
    np.testing.assert_allclose(cov, corr.values * sd[..., None] * sd[..., None, :])
    np.testing.assert_allclose(fit.covariance_matrix(), cov.mean(("chain", "draw")))
    np.testing.assert_allclose(fit.correlation_matrix(), corr.mean(("chain", "draw")))
    rows = fit.covariance().query("a == 'c3' and b == 'c0'")
    expected = cov.sel(a="c3", b="c0").quantile(0.025, ("chain", "draw"))
    np.testing.assert_allclose(rows.lower, expected)


def test_static_fit_shares_the_draws_and_has_tables():
    corr = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 20, 3))
    fit = static_fit(corr=corr, a=corr[..., 0], nothing=corr[..., :0])
    assert np.shares_memory(fit.idata.posterior["corr"].values, corr)
    assert list(fit.correlation())[:3] == ["a", "b", "mean"]
    assert fit.correlation_matrix().sel(a="x", b="z") == pytest.approx(corr[..., 1].mean())
    # A variable that is named like a coordinate is renamed.
    assert fit.summary("a_")["mean"].item() == pytest.approx(corr[..., 0].mean())
    assert fit.summary("nothing").empty
    with pytest.raises(ValueError, match=r"no variable 'rho'. It has: corr"):
        fit.summary("rho")
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.correlation(prob=95)


def test_a_sphere_program_may_have_its_own_corr():
    corr = np.random.default_rng(0).normal(size=(2, 20, 3, 3))
    options = {"dims": {}, "coords": {}, "kind": "sphere", "settings": {}, "stan_source": ""}
    fit = sc.Fit(build_tree(Run({}, {}, 1, 300, 2.0, 1.0), {"corr": corr}, **options))
    np.testing.assert_allclose(fit.correlation()["mean"], corr.mean(axis=(0, 1)).ravel())
    assert "corr" in fit._repr_html_()
    with pytest.raises(ValueError, match="no named channels"):
        fit.partial_correlation()


def test_pair_labels_are_unique():
    labels = pair_coords(["c", "b:c", "a", "a:b"], *np.tril_indices(4, -1))["pair"]
    assert len(set(labels)) == 6


def noise(length=1000, apart=0.0):
    draws = np.random.default_rng(0).normal(size=(4, length, 3))
    draws[0, :, 1] += apart
    return draws


def test_a_good_fit_is_silent():
    fit = static_fit(corr=noise())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.warn_if_unconverged()
    assert fit.converged and "; converged" in repr(fit)


@pytest.mark.parametrize(
    ("corr", "message"),
    [
        (noise(apart=0.6), r"(?s)corr: R-hat reaches 1\.0[34].*tune=600"),
        (noise(70), r"(?s)bulk ESS falls to [23]\d\d \(at least 400.*draws=1000"),
        (noise(3), "cannot be judged from 3 draws"),
        (noise() * 0, "stuck or not finite"),
        (noise() * [1, np.nan, 1], "stuck or not finite"),
    ],
)
def test_a_bad_fit_says_what_to_do(corr, message):
    fit = static_fit(corr=corr)
    with pytest.warns(sc.ConvergenceWarning, match=message) as caught:
        fit.warn_if_unconverged()
    assert caught[0].filename == __file__
    assert not fit.converged and "NOT converged" in repr(fit)


def test_slow_tails_alone_fail_the_check():
    corr = noise()
    for chain in corr[..., 0]:  # It visits its upper tail in a single stretch.
        top = np.argsort(chain)[-30:]
        chain[:] = np.insert(np.delete(chain, top), 200, chain[np.sort(top)])
    fit = static_fit(corr=corr)
    with pytest.warns(sc.ConvergenceWarning, match="tail ESS falls"):
        fit.warn_if_unconverged()
    assert fit.diagnostics().loc["corr", "ess_bulk"] > 400 and "ess_tail" in repr(fit)


def test_hyperparameters_have_wider_limits():
    assert static_fit(corr=noise(), amplitude=noise(apart=0.48)).converged
    assert not static_fit(corr=noise(apart=0.48)).converged
    assert not static_fit(corr=noise(), amplitude=noise(apart=1.0)).converged


def test_divergences_and_interruptions_are_reported():
    fit = make_fit(samples=(4, 300), diverging=3)
    fit.idata.attrs["interrupted"] = 1
    with pytest.warns(sc.ConvergenceWarning, match=r"(?s)interrupted.*3 of 1200 iterations diver"):
        fit.warn_if_unconverged()


def test_ctrl_c_in_the_convergence_check_does_not_lose_the_fit(monkeypatch):
    monkeypatch.setattr("stancorr.results.curves.mixing_of", Mock(side_effect=KeyboardInterrupt))
    with pytest.warns(sc.ConvergenceWarning, match="check was interrupted"):
        static_fit(corr=noise()).warn_if_unconverged()


def test_diagnostics_are_cached_until_the_draws_change(monkeypatch):
    fit = static_fit(corr=noise())
    assert fit.converged
    with monkeypatch.context() as patch:
        patch.setattr("stancorr.results.curves.mixing_of", None)
        assert fit.correlation().ess_bulk.min() > 3000
    fit.idata = fit.idata.isel(draw=slice(50), missing_dims="ignore")
    assert not fit.converged


@pytest.mark.parametrize(("sampler", "remedy"), [("stancorr", "tune="), ("NUTS", "target_accept=")])
def test_divergences_get_a_remedy_that_the_sampler_has(sampler, remedy):
    fit = make_fit(diverging=2)
    fit.idata.attrs["sampler"] = sampler
    with pytest.warns(sc.ConvergenceWarning, match=f"missed. Sample again with {remedy}"):
        fit.warn_if_unconverged()
