import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from synthetic_fit import fit_of, make_fit, rank_fit

import stancorr as sc
from stancorr.results import curves, summaries

SETS = {"front": ["c0", "c3"], "back": ["c1", "c2", "c4"]}


def stored(fit):
    """The same posterior with every pair written out, by the model's definition."""
    posterior, constant = fit.idata.posterior, fit.idata.constant_data
    steps, size = constant["step_of_time"].values, len(fit.channels)
    a, b = np.tril_indices(size, -1)
    steady = np.tile(np.eye(size), (*posterior["steady"].shape[:2], 1, 1, 1))
    steady[..., a, b] = steady[..., b, a] = posterior["steady"].values[:, :, None]
    gain, u = np.expm1(posterior["curve"].values[:, :, steps]), posterior["loading"].values
    cov = steady + np.einsum("cdtk,cdki,cdkj->cdtij", gain, u, u)
    corr = cov[..., a, b] / np.sqrt(cov[..., a, a] * cov[..., b, b])
    sd = posterior["sd"].values[:, :, steps]
    draws = {"corr": corr, "sd": sd, "mean": np.broadcast_to(constant["mean"].values, sd.shape)}
    return fit_of(draws, fit.times, fit.channels, (a, b), y=fit.idata.observed_data["y"].values)


@pytest.mark.parametrize(("steps", "block"), [(12, 2**19), (5, 300)])
def test_computed_pairs_equal_stored_ones(steps, block, monkeypatch):
    fit, other = rank_fit(steps=steps), rank_fit(steps=steps, seed=2, samples=(3, 9))
    other.idata.posterior["curve"].values[...] *= -1
    calls = [
        lambda fit, _: fit.correlation(),
        lambda fit, _: fit.correlation(pairs=[("c1", "c4"), ("c2", "c0")]),
        lambda fit, _: fit.partial_correlation(channels=["c4", "c0", "c2"]),
        lambda fit, _: fit.partial_correlation(sets=SETS),
        lambda fit, _: fit.covariance(),
        lambda fit, _: fit.mean(),
        lambda fit, _: fit.sd(channels=["c3"]),
        lambda fit, _: fit.covariance_matrix(times=[2.5, 2], draws=True).to_dataframe(),
        lambda fit, _: fit.partial_correlation_matrix().to_dataframe(),
        lambda fit, _: fit.log_likelihood().to_dataframe(),
        lambda fit, _: fit.predictive_check(seed=1, draws=6),
        lambda a, b: sc.compare(a, b).difference(simultaneous=True),
        lambda a, b: sc.compare(a, b, partial=True).frobenius(),
        lambda a, b: pickle.loads(pickle.dumps(sc.compare(a, b))).timing(),
    ]
    plain = stored(fit), stored(other)
    expected = [call(*plain) for call in calls]
    monkeypatch.setattr(summaries, "_BLOCK_VALUES", block)
    for call, table in zip(calls, expected, strict=True):
        # Rounding decides the order of the two draws beside the median, and so moves R-hat.
        found, table = (
            each.drop(columns="r_hat", errors="ignore") for each in (call(fit, other), table)
        )
        pd.testing.assert_frame_equal(found, table, rtol=1e-5)
    pd.testing.assert_frame_equal(
        sc.compare(fit, plain[1]).frobenius(), sc.compare(*plain).frobenius()
    )


def test_two_hundred_channels_never_hold_all_pairs(tmp_path):
    fit = rank_fit(200, 24, samples=(2, 25))
    whole = 8 * 50 * 24 * 19900
    fit.diagnostics()
    tracemalloc.start()
    matrices = fit.correlation_matrix()
    result = sc.compare(fit, fit)
    table = fit.partial_correlation(pairs=[("c199", "c198"), ("c7", "c150")])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole / 2
    assert np.linalg.eigvalsh(matrices[12]).min() > 0 and result.intervals().empty
    inverse = np.linalg.inv(fit.correlation_matrix(times=2, draws=True).values[:, :, 0])
    expected = -inverse[..., 199, 198] / np.sqrt(inverse[..., 199, 199] * inverse[..., 198, 198])
    assert table["mean"][0] == pytest.approx(expected.mean())
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < whole / 10
    np.testing.assert_allclose(
        sc.load(tmp_path / "fit.nc").correlation_matrix(times=3), matrices[-1:]
    )


def test_only_a_large_request_of_computed_pairs_is_thinned(monkeypatch):
    fit = rank_fit(4, 3, samples=(2, 600))
    plain, pair = stored(fit), [("c0", "c1")]
    every = plain.correlation()
    monkeypatch.setattr(curves, "MOST_VALUES", 3 * 1200)
    pd.testing.assert_frame_equal(plain.correlation(), every)
    np.testing.assert_allclose(fit.correlation(pairs=pair).lower, every.lower[::6])
    third = plain.idata.posterior["corr"][:, ::3].quantile(0.025, ("chain", "draw"))
    np.testing.assert_allclose(fit.correlation().lower, third.values.ravel())


def test_convergence_ignores_signs_and_swaps_but_not_correlations():
    def fresh():
        fit = rank_fit(20, 40, samples=(2, 500))
        return fit, fit.idata.posterior["loading"].values, fit.idata.posterior["curve"].values

    fit, loading, curve = fresh()
    loading[0], curve[0] = -loading[0, :, ::-1], curve[0, ..., ::-1].copy()
    assert fit.converged and list(fit.diagnostics().index) == ["corr", "sd"]
    fit, _, curve = fresh()
    curve[0, :, 2, 1] += 0.5  # One chain alone finds a brief event, between the even steps.
    with pytest.warns(sc.ConvergenceWarning, match="corr: R-hat"):
        fit.warn_if_unconverged()


def test_a_study_has_contrasts_and_patterns(tmp_path):
    rank_fit(times=11, conditions=["go", "stop"]).save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert isinstance(fit, sc.StudyFit) and "corr" in repr(fit)
    matrices = fit.correlation_matrix(times=2.5).sel(a="c1", b="c0").values.ravel()
    gap = fit.contrast("condition", "stop", "go", pairs=[("c0", "c1")]).difference()
    assert gap["mean"][5] == pytest.approx(matrices[1] - matrices[0])
    assert fit.mean(channels=["c2"])["mean"].values[[0, 11]] == pytest.approx([4, 5])
    patterns = fit.patterns()
    assert list(patterns.curves) == ["condition", "time", "pattern", "mean", "lower", "upper"]
    assert patterns.curves.query("time == 2.5")["mean"].values == pytest.approx(
        [1, 0, 2, 0], abs=0.03
    )
    loading = fit.idata.posterior["loading"].mean(("chain", "draw"))
    np.testing.assert_allclose(patterns.loadings["mean"], loading.values.ravel())
    assert patterns.strengths["mean"].values == pytest.approx([0.755, 0.05], abs=0.01)


def test_prediction_stays_on_the_grid():
    fit = rank_fit(times=21, steps=5)
    later = fit.predict([2.0, 2.27, 2.99], seed=1)
    expected = fit.correlation_matrix(times=[2.0, 2.25, 3.0])
    np.testing.assert_allclose(later.correlation_matrix(), expected)
    assert later.mean(channels=["c0"])["mean"].values == pytest.approx([2.0, 2.27, 2.99])


@pytest.mark.parametrize("conditions", [None, ["go", "stop"]])
def test_prediction_goes_on_from_the_ends(conditions):
    fit = rank_fit(conditions=conditions, samples=(2, 100))
    later = fit.predict([2 - 1e-6, 2.0, 3.0, 3 + 1e-6, 9.0], seed=1)
    assert type(later) is type(fit)
    found = later.covariance_matrix(draws=True)
    np.testing.assert_allclose(found.isel(time=[0, 3]), found.isel(time=[1, 2]), atol=1e-3)
    spread = found.std(("chain", "draw")).mean(("a", "b"))
    assert (spread.isel(time=4) > 1.5 * spread.isel(time=2)).all()
    assert np.linalg.eigvalsh(found).min() > 0


def test_what_a_fit_lacks_is_explained():
    with pytest.raises(ValueError, match="Only a fit with rank="):
        make_fit().patterns()
    with pytest.raises(ValueError, match=r"Use fit.correlation\(pairs"):
        rank_fit().summary("corr")
