"""What a real fit keeps of its process, and what `predict` and `loo` make of it."""

import json

import numpy as np
import pytest
import small_study
import xarray as xr
from scipy import special, stats

import stancorr as sc
from stancorr.results.observation import Law
from stancorr.results.predictive import Predictive

pytestmark = [
    pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
RUN = {"seed": 1, "chains": 2, "tune": 80, "draws": 50, "cores": 1, "progress": False}


@pytest.fixture(scope="module")
def study():
    """Its subjects have gains of their own, and the model takes the channels in another order."""
    data = small_study.recording(subjects=4, trials=6, times=8, channels=3)
    y = data.y @ np.array([[1, 0.6, 0], [0, 1, -0.4], [0, 0, 3]])
    y = y * np.repeat([1, 2, 5, 10], 6)[:, None, None] + 7
    y[0, 2, 1] = np.nan
    data = sc.Recording(y, data.times, conditions=data.conditions, metadata=data.metadata)
    formula = "condition + age + (1 + condition | subject)"
    return sc.StudyModel(data, formula, groups=[[2, 0, 1]], weight=1.0).sample(**RUN)


def repeated(fit, count, **changes):
    """Every draw is the first."""
    groups = fit.idata.to_dict()
    groups.pop("/units", None)
    for name in ("/posterior", "/process", "/sample_stats"):
        groups[name] = (
            groups[name].isel(chain=[0], draw=[0] * count).assign_coords(draw=range(count))
        )
    for name, value in changes.items():
        groups["/process"][name] = 0 * groups["/process"][name] + value
    return type(fit)(xr.DataTree.from_dict(groups))


def test_the_kept_coefficients_give_the_stored_curves(study):
    kept, posterior = study.idata["process"].dataset, study.idata["posterior"].dataset
    curves = xr.dot(
        kept["cell_design"], kept["coefficients"], kept["basis"], dim=["term", "function"]
    )
    curves = curves.transpose("curve", "chain", "draw", "cell", "time").values
    corr = np.moveaxis(study._pattern().from_chart(curves[6:]), 0, -1)
    np.testing.assert_allclose(corr, posterior["corr"], atol=1e-5)
    sd = np.exp(np.moveaxis(curves[3:6], 0, -1)) * study.idata["constant_data/scale"].values
    np.testing.assert_allclose(sd, posterior["sd"], rtol=1e-5)


def test_a_study_predicts_on_from_its_ends(study, tmp_path):
    study.save(tmp_path / "fit.nc")
    times = [-1e-7, *study.times, study.times[-1] + 1e-7, 30]
    later = sc.load(tmp_path / "fit.nc").predict(times, seed=1)
    for name in ("corr", "mean", "sd", "slope"):
        found, fitted = (fit.idata["posterior"][name] for fit in (later, study))
        expected = fitted.isel(time=[0, *range(8), 7])
        np.testing.assert_allclose(found[..., :-1, :], expected, atol=1e-4)
    assert len(later.contrast("condition", "go", "stop").difference()) == 33


@pytest.mark.parametrize(("amplitude", "size"), [(0.3, 0.0), (0.0, 0.3)])
def test_far_ahead_each_pair_strays_by_its_own_scales_and_episodes(study, amplitude, size):
    own = xr.DataArray([0] * 6 + [1, 2, 0.1], dims="curve")
    scales = {"amplitude": amplitude * own + 1e-9, "length_scale": 0.01, "episode_size": size * own}
    shapes = {"episode_height": 0, "episode_width": 0.5, "episode_softness": 0, "frequency": 1e4}
    fit = repeated(study, 4000, **scales, **shapes)
    corr = fit.predict([-40.3, 7.1], seed=1).idata["posterior/corr"].values[0]
    spread = fit._pattern().to_chart(corr.T).std(axis=-1)  # (pair, time, cell)
    # Four boxes that each last half the time cover a moment twice, on average.
    each = np.sqrt(amplitude**2 * 1.02 + 2 * size**2) * own.values[6:, None, None]
    rows = np.linalg.norm(fit.idata["process/cell_design"], axis=1)
    np.testing.assert_allclose(spread, np.broadcast_to(each * rows, spread.shape), rtol=0.06)


def test_a_subjects_curves_are_integrated_out_as_plain_monte_carlo_does(study):
    fit = repeated(study, 400, coefficients=0, level=0.035, amplitude=0.025, length_scale=0.3)
    kept, rng, count = (
        fit.idata["process"].dataset.isel(chain=0, draw=0),
        np.random.default_rng(0),
        20_000,
    )
    rate, frequency = 5**0.5 / 0.3, kept["frequency"].values[1:]
    sds = np.r_[0.035, 0.025 * np.sqrt(16 / 3 * rate**5 / (rate**2 + frequency**2) ** 3)]
    own = sds * rng.standard_normal((count, 2, 9, 8))
    total = np.zeros(count)
    for trial in range(6):
        row, unit = kept["trial_design"].values[trial], kept["trial_unit"].values[trial]
        terms = np.tensordot(row[:3], kept["coefficients"].values, 1) + np.tensordot(
            own, row[3:], (1, 0)
        )
        mean, log_sd, z = np.split((terms @ kept["basis"].values.T).swapaxes(0, 1), 3)
        offset, gain = (kept[name].values[unit].T[:, None] for name in ("offset", "gain"))
        law = Law(
            fit._pattern(),
            fit._pattern().from_chart(z),
            offset + gain * mean,
            gain * np.exp(log_sd),
            None,
        )
        total += law.log_density(fit.idata["observed_data/y"].values[[trial]]).sum(axis=(1, 2))
    ratios = np.exp(total - total.max())
    error = stats.sem(ratios) / ratios.mean()
    found = fit.log_likelihood().sel(subject="s0")[0, 0]
    assert error < 0.05 and abs(found - special.logsumexp(total, b=1 / count)) < 4 * error + 0.05
    assert abs(found - total.mean()) > 0.4  # Leaving the integral out would show.


def test_a_study_leaves_out_subjects_and_checks_each_in_its_own_units(study):
    result = study.loo()
    assert result.elpd_i["subject"].values.tolist() == ["s0", "s1", "s2", "s3"]
    table = study.predictive_check(seed=1, draws=60).set_index("statistic")
    assert table.loc[["sd", "correlation"], "p_value"].between(0.02, 0.98).all()
    made = study.posterior_predictive(seed=1, draws=20).values[..., 0].reshape(20, 4, -1)
    np.testing.assert_allclose(made.std(axis=(0, 2)), [1, 2, 5, 10], rtol=0.25)
    with pytest.raises(ValueError, match="whole subject"):
        study.loo(block=2)


@pytest.mark.parametrize("likelihood", ["normal", "student-t"])
def test_trials_of_a_study_get_their_own_cells_curves(likelihood):
    data = small_study.recording(subjects=1, trials=12)
    fit = sc.StudyModel(data, "condition", likelihood=likelihood).sample(**RUN)
    by_cell, regression = fit.log_likelihood(), Predictive(fit, None)
    ((_, everyone),) = regression._subjects()
    for trials, law in everyone.laws(slice(None), np.random.default_rng(0)):
        found = law.log_density(data.y[trials]).sum(axis=-1).reshape(50, 2, -1).swapaxes(0, 1)
        np.testing.assert_allclose(found, by_cell[..., trials], atol=1e-3)


def test_thinning_the_posterior_alone_keeps_each_draw_with_its_process(study):
    whole, alone = (type(study)(study.idata.copy()) for _ in range(2))
    whole.idata = whole.idata.isel(draw=slice(1, None, 5), missing_dims="ignore")
    alone.idata["posterior"] = whole.idata["posterior"]
    first, second = (fit.predict([1.2], seed=1).idata["posterior"] for fit in (whole, alone))
    assert first.equals(second)


def test_an_edited_prior_is_not_followed_in_silence(study):
    fit = repeated(study, 4)
    fit.idata.attrs["settings"] = json.dumps(fit.settings | {"curve_prior": "edited"})
    with pytest.raises(ValueError, match="cannot follow beyond"):
        fit.predict([2.0], seed=1)
    with pytest.warns(UserWarning, match="assumes the shipped prior"):
        fit.predict([0.3], seed=1)
    with pytest.raises(ValueError, match="edit of the Stan program"):
        fit.loo()


@pytest.fixture(scope="module")
def rhythm():
    y = np.random.default_rng(0).normal(size=(12, 150, 3))
    y[:, 2:, 0] += y[:, :-2, 2]
    y[0, 60:80, 1] = np.nan
    data = sc.Recording(y, np.arange(150) / 100)
    return sc.DynamicModel(data, frequencies=(8, 16), groups=[[2, 0, 1]]).sample(**RUN)


def test_a_rhythm_has_the_density_of_its_real_and_imaginary_parts(rhythm):
    real, imag = (rhythm.matrix(x, draws=True)[0, 0].values for x in ("correlation", "imaginary"))
    sd, observed = np.tile(rhythm.idata["posterior/sd"][0, 0], 2), rhythm.idata["observed_data"]
    y, expected = np.c_[observed["y"][0], observed["y_imag"][0]], 0.0
    for k, seen in enumerate(np.tile(np.isfinite(y[:, :3]), 2)):
        matrix = np.block([[real[k], -imag[k]], [imag[k], real[k]]]) * np.outer(sd[k], sd[k])
        expected += stats.multivariate_normal(cov=matrix[np.ix_(seen, seen)]).logpdf(y[k, seen])
    assert rhythm.log_likelihood()[0, 0, 0] == pytest.approx(expected)
    made = rhythm.posterior_predictive(seed=1).values
    x, z = made[..., 2], made[..., 0]
    lead = (x * z.conj()).mean().imag / (x.std() * z.std())
    assert lead == pytest.approx(imag[:, 2, 0].mean(), abs=0.1)
    assert lead > 0.4 and len(rhythm.predictive_check(seed=1, draws=4)) == 15


def test_a_rhythm_predicts_in_its_own_chart(rhythm):
    kept, posterior = rhythm.idata["process"].dataset, rhythm.idata["posterior"].dataset
    z = (kept["coefficients"].values[0, :, 0, 3:] @ kept["basis"].values.T).swapaxes(0, 1)
    stored = np.moveaxis((posterior["corr"] + 1j * posterior["imag"]).values[0], -1, 0)
    np.testing.assert_allclose(rhythm._pattern().to_chart(stored), z, atol=1e-5)
    later = rhythm.predict([rhythm.times[-1] + 1e-7, 9], seed=1)
    expected = rhythm.matrix("lagged", times=rhythm.times[-1])[0]
    np.testing.assert_allclose(later.matrix("lagged")[0], expected, atol=1e-4)
