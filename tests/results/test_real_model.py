"""Results and long runs on the dynamic model itself."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from toy_job import dask_client, has_grown, losing_a_worker, start_python, wait_for

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
SETTINGS = {"seed": 1, "chains": 2, "tune": 100, "draws": 300}
MODEL = "sc.DynamicModel(sc.simulate.waves('small', channels=3, length=30, seed=1).y)"


@pytest.fixture(scope="module")
def model():
    return sc.DynamicModel(sc.simulate.waves("small", channels=3, length=30, seed=1).y)


@pytest.fixture(scope="module")
def plain(model):
    return model.sample(cores=1, **SETTINGS)


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        assert first.idata[group].equals(second.idata[group])


def test_killed_and_resumed_gives_the_same_draws(model, plain, tmp_path):
    path = tmp_path / "run.checkpoint"
    options = SETTINGS | {"cores": 1, "checkpoint": str(path)}
    child = start_python(f"import stancorr as sc; {MODEL}.sample(**{options!r})")
    wait_for(lambda: has_grown(path, 300_000)() or child.poll() is not None)
    child.kill()
    assert child.wait() == -signal.SIGKILL
    left = path.stat().st_size
    assert_same_draws(model.sample(**options), plain)
    assert path.stat().st_size > left
    with pytest.raises(ValueError, match="the data, model or sampler differ"):
        sc.DynamicModel(plain.idata.observed_data["y"].values[1:]).sample(**options)


def test_dask_gives_the_same_draws_after_losing_a_worker(model, plain, tmp_path):
    path = tmp_path / "run.checkpoint"
    with dask_client() as client, losing_a_worker(client, has_grown(path, 100_000)):
        fit = model.sample(executor=client, checkpoint=path, **SETTINGS)
    assert_same_draws(fit, plain)


def test_a_batch_in_threads_repeats_single_fits(model):
    settings = SETTINGS | {"draws": 30}
    with ThreadPoolExecutor(2) as executor:
        fits = sc.sample_many(dict.fromkeys("abc", model), executor=executor, **settings)
    for fit in fits.values():
        assert_same_draws(fit, model.sample(cores=1, **settings | {"seed": fit.seed}))


def test_a_saved_fit_serves_every_result(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert fit.idata.identical(plain.idata)
    assert {"lp", "diverging", "n_steps", "acceptance_rate", "step_size", "energy"} <= set(
        fit.idata.sample_stats
    )
    assert sc.compare(fit, plain).intervals(simultaneous=False).empty
    assert fit.predictive_check(seed=1).p_value.between(0.004, 0.996).all()


@pytest.mark.validate
@pytest.mark.parametrize(
    "options",
    [{}, {"likelihood": "student-t"}, {"covariance": True}, {"groups": [["ch2", "ch0"], ["ch1"]]}],
    ids=str,
)
def test_prediction_matches_a_fit_in_which_those_times_are_missing(options):
    """Apart from the projection onto the spheres, the two are the same posterior."""
    data = sc.simulate.waves("small", channels=3, length=40, trials=20, seed=2)
    y, held = data.y * [1, 50, 0.01] + 7, np.isin(np.arange(40), [5, 20, 21, 22, 23])
    gapped = np.where(held[:, None], np.nan, y)
    options = options | {"weight": None}
    whole = sc.DynamicModel(gapped, data.times, **options).sample(seed=1, cores=1)
    part = sc.DynamicModel(y[:, ~held], data.times[~held], **options).sample(seed=2, cores=1)
    predicted = part.predict(data.times[held], seed=3).idata.posterior
    for name in ("corr", "mean", "sd"):
        ours, theirs = predicted[name].values, whole.idata.posterior[name].values[:, :, held]
        spread = theirs.std(axis=(0, 1))
        assert (abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 0.25 * spread).all()
        np.testing.assert_allclose(ours.std(axis=(0, 1)), spread, rtol=0.15)
