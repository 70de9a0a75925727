import numpy as np
import pandas as pd
import pytest
from scipy import special
from synthetic_fit import MATERN, PROCESSES, fit_of, make_fit

GRID = np.concatenate([np.linspace(0, 4, 21), np.linspace(6, 10, 21)])
NEW = np.array([-1.0, 1.1, 4.5, 5.0, 5.2, 10.5, 11.0, 30.0])
KERNELS = [MATERN | {"smoothness": smoothness} for smoothness in (0.5, 1.5, 2.5)] + [
    {"kernel": "powered-exponential", "power": 2, "nugget": 1e-5, "level": 0.0}
]
DRAWS = 4000
CENTRE, SCALE = np.array([100.0, -5e-13]), np.array([3.0, 1e-13])


def covariance(times, kernel, amplitude=0.3, length_scale=0.8):
    distance = abs(times[:, None] - times) / length_scale
    if kernel["kernel"] == "matern":
        nu = kernel["smoothness"]
        x = np.maximum(np.sqrt(2 * nu) * distance, 1e-30)
        shape = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    else:
        shape = np.exp(-0.5 * distance ** kernel["power"]) + kernel["nugget"] * np.eye(len(times))
    return amplitude**2 * shape + kernel["level"] ** 2


def conditional(kernel, curves):
    """The dense GP's mean (new, curve) and covariance at NEW, given ``curves`` (grid, curve)."""
    joint, size = covariance(np.concatenate([GRID, NEW]), kernel), len(GRID)
    gain = np.linalg.solve(joint[:size, :size], joint[:size, size:]).T
    return gain @ curves, joint[size:, size:] - gain @ joint[:size, size:]


def repeated_fit(kernel, corr, mean, sd, **options):
    """Every draw is the same, so the predictions vary as the GP's conditional does."""
    one = {"corr": corr, "mean": mean, "sd": sd, "nu": 4.0}
    one |= {"amplitude": np.full(3, 0.3), "length_scale": np.full(3, 0.8)}
    posterior = {k: np.broadcast_to(v, (1, DRAWS, *np.shape(v))) for k, v in one.items()}
    options.setdefault("processes", dict.fromkeys(PROCESSES, kernel))
    constant = {"centre": CENTRE, "scale": SCALE}
    return fit_of(posterior, GRID, ["u", "v"], ([1], [0]), constant=constant, **options)


def prior_curves(kernel, count):
    noise = np.random.default_rng(0).normal(size=(len(GRID), count))
    return np.linalg.cholesky(covariance(GRID, kernel)) @ noise


@pytest.mark.parametrize("likelihood", ["normal", "student-t"])
@pytest.mark.parametrize("kernel", KERNELS, ids=["1/2", "3/2", "5/2", "paper"])
def test_mean_and_sd_follow_the_dense_gp(kernel, likelihood):
    curves, unit = prior_curves(kernel, 4), SCALE * (2**0.5 if likelihood == "student-t" else 1)
    mean, sd = CENTRE + SCALE * curves[:, :2], unit * np.exp(curves[:, 2:])
    fit = repeated_fit(kernel, 0 * curves[:, :1], mean, sd, likelihood=likelihood)
    predicted = fit.predict(NEW, seed=1).idata.posterior
    draws = np.concatenate(
        [(predicted["mean"].values[0] - CENTRE) / SCALE, np.log(predicted["sd"].values[0] / unit)],
        axis=-1,
    )
    centre, spread = conditional(kernel, curves)
    sd = np.sqrt(np.diag(spread))
    z = (draws - centre) / sd[:, None]
    assert abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(DRAWS)
    pooled = (z - z.mean(axis=0)).transpose(1, 0, 2).reshape(len(NEW), -1)
    np.testing.assert_allclose(np.cov(pooled), spread / np.outer(sd, sd), atol=0.07)


@pytest.mark.parametrize("as_covariance", [False, True])
def test_rows_are_conditioned_then_projected(as_covariance):
    kernel = MATERN | {"level": 0.0}
    factor = 0.5 * prior_curves(kernel, 3) + [1, 0.5, 1]  # l11, l21, l22
    norms = np.stack([factor[:, 0], np.hypot(factor[:, 1], factor[:, 2])], axis=1)
    if not as_covariance:
        factor /= norms[:, [0, 1, 1]]
    fit = repeated_fit(
        kernel,
        factor[:, 1:2] / np.hypot(factor[:, 1:2], factor[:, 2:]),
        0 * norms,
        SCALE * norms,
        covariance=as_covariance,
        processes={"corr": kernel},
    )
    predicted = fit.predict(NEW, seed=1).idata.posterior
    centre, spread = conditional(kernel, factor - [1, 0, 1])
    noise = np.random.default_rng(1).normal(size=(50_000, *centre.shape))
    exact = centre + [1, 0, 1] + np.sqrt(np.diag(spread))[:, None] * noise
    length = np.hypot(exact[..., 1], exact[..., 2])
    cases = [(predicted["corr"].values[0, ..., 0], exact[..., 1] / length)]
    cases += [(predicted["sd"].values[0, ..., 1] / SCALE[1], length)] * as_covariance
    for ours, theirs in cases:
        assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.1 * theirs.std(axis=0)).all()
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.06)


@pytest.mark.parametrize("as_covariance", [False, True])
def test_fitted_times_keep_their_draws_and_new_ones_are_valid(as_covariance):
    fit = make_fit(5, band=3, order=[3, 0, 4, 2, 1], covariance=as_covariance)
    predicted = fit.predict([0.41, *fit.times[::-1], 9.0, 9.0], seed=1)
    assert len(predicted.times) == 9
    for name in ("corr", "mean", "sd"):
        kept = predicted.idata.posterior[name].sel(time=fit.times)
        np.testing.assert_allclose(kept, fit.idata.posterior[name], atol=1e-12)
    assert np.linalg.eigvalsh(predicted.correlation_matrix(draws=True)).min() > 0
    assert predicted.idata.identical(fit.predict(predicted.times, seed=1).idata)


def test_a_very_smooth_process_on_a_fine_grid_stays_on_its_curve():
    fit = make_fit(2, 3000, samples=(1, 5))
    fit.idata.posterior["length_scale"].values[:] = 5.0
    middles = (fit.times[1:] + fit.times[:-1])[::100] / 2
    corr = fit.idata.posterior["corr"].values
    between = (corr[:, :, 1:] + corr[:, :, :-1])[:, :, ::100] / 2
    np.testing.assert_allclose(
        fit.predict(middles, seed=1).idata.posterior["corr"], between, atol=1e-3
    )


def test_dates_count_in_days_and_plug_ins_are_interpolated():
    options = {"fixed": ["mean"], "processes": {"sd": MATERN, "corr": MATERN}}
    dated = make_fit(2, pd.date_range("2020-01-01", periods=7).values, **options)
    by_date = dated.predict(["2020-01-02T12:00", "2020-02-01"], seed=1).idata.posterior
    by_day = make_fit(2, np.arange(7.0), **options).predict([1.5, 31], seed=1).idata.posterior
    np.testing.assert_allclose(by_date["corr"], by_day["corr"])
    given = dated.idata.posterior["mean"].values[0, 0]
    np.testing.assert_allclose(by_date["mean"][1, 3], [given[1:3].mean(axis=0), given[-1]])
    with pytest.raises(ValueError, match="must be dates"):
        dated.predict([1.5], seed=1)
