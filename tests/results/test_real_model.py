"""Results and long runs on the dynamic model itself."""

import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps

import numpy as np
import pytest
from toy_job import run_python, run_segment_or_die

import stancorr as sc
from stancorr.run import driver
from stancorr.run.segment import advance

pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
SETTINGS = {"seed": 1, "chains": 2, "tune": 100, "draws": 100}
Y = sc.simulate.waves("small", channels=3, length=30, seed=1).y


@pytest.fixture(scope="module")
def model():
    return sc.DynamicModel(Y)


@pytest.fixture(scope="module")
def plain(model):
    return model.sample(cores=1, **SETTINGS)


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        assert first.idata[group].equals(second.idata[group])


def test_cores_do_not_change_the_draws(model, plain):
    assert_same_draws(model.sample(cores=2, **SETTINGS), plain)


@pytest.mark.parametrize(
    ("options", "sampler"),
    [
        ({}, "default"),
        ({}, "paper"),
        ({"likelihood": "student-t"}, "default"),
        ({"covariance": True, "band": 2, "mean": 0}, "default"),
        ({"kernel": sc.PoweredExponential()}, "default"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The data show clear correlation")
def test_a_chain_can_move_to_a_new_sampler_at_any_iteration(options, sampler, monkeypatch):
    """Nothing that a sampler remembers, apart from the chain's state, may affect the draws."""
    y = Y[:, :12].copy()
    y[0, 3, 1] = y[:, 7] = np.nan
    model = sc.DynamicModel(y, **options)
    settings = {"seed": 1, "chains": 1, "tune": 40, "draws": 10, "cores": 1, "sampler": sampler}
    monkeypatch.setattr("stancorr.run.trace._MIN_SEGMENTS", 1)
    unbroken = model.sample(**settings)

    def one_iteration(fingerprint, pickled_job, chain, limits):
        return advance(pickle.loads(pickled_job).build(), chain, limits._replace(seconds=0.0))

    monkeypatch.setattr(driver, "run_segment", one_iteration)
    with ThreadPoolExecutor(1) as executor:
        assert_same_draws(model.sample(executor=executor, **settings), unbroken)


def test_killed_in_warm_up_and_again_later_gives_the_same_draws(model, plain, tmp_path):
    path = tmp_path / "run.checkpoint"
    options = SETTINGS | {"cores": 1, "checkpoint": str(path)}
    np.save(tmp_path / "y.npy", Y)
    left = 0
    for iteration in (40, 140):
        child = run_python(f"""
import stancorr as sc
when_checkpointed(kill, chains=2, iteration={iteration})
sc.DynamicModel({str(tmp_path / "y.npy")!r}).sample(**{options!r})
""")
        assert child.returncode == -signal.SIGKILL, child.stderr
        assert path.stat().st_size > left
        left = path.stat().st_size
    assert_same_draws(model.sample(**options), plain)
    assert path.stat().st_size > left
    with pytest.raises(ValueError, match="the data, model or sampler differ"):
        sc.DynamicModel(Y[1:]).sample(**options)


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback, with no dashboard."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_a_batch_on_dask_repeats_single_fits(model, client):
    settings = SETTINGS | {"tune": 30, "draws": 30}
    fits = sc.sample_many(dict.fromkeys("abc", model), executor=client.get_executor(), **settings)
    for fit in fits.values():
        assert_same_draws(fit, model.sample(cores=1, **settings | {"seed": fit.seed}))


def test_dask_gives_the_same_draws_after_losing_a_worker(
    model, plain, client, tmp_path, monkeypatch
):
    workers, marker = client.run(os.getpid).values(), tmp_path / "victim"
    monkeypatch.setattr(driver, "run_segment", partial(run_segment_or_die, marker))
    assert_same_draws(model.sample(executor=client, **SETTINGS), plain)
    assert int(os.readlink(marker)) in set(workers) - set(client.run(os.getpid).values())


def test_models_that_fit_in_memory_only_one_by_one_are_refused(model, monkeypatch):
    short = model.sample(seed=1, chains=1, tune=5, draws=5, cores=1).idata
    drawn = [x for group in ("posterior", "process") for x in short[group].data_vars.values()]
    one_fit = 4 * 1000 * sum(x.nbytes for x in drawn if "draw" in x.dims) / 5
    monkeypatch.setattr("stancorr.memory._shared_room", lambda: [(2.5 * one_fit, "")])
    monkeypatch.setattr(
        sc.DynamicModel, "sample", wraps(sc.DynamicModel.sample)(lambda *_, **__: 1 / 0)
    )
    with pytest.raises(MemoryError, match="all 3 models"):
        sc.sample_many(dict.fromkeys("abc", model), seed=1, cores=1)
    with pytest.raises(ZeroDivisionError):  # Two do fit, and get as far as sampling.
        sc.sample_many(dict.fromkeys("ab", model), seed=1, cores=1)


def test_a_saved_fit_serves_every_result(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    fit = sc.load(tmp_path / "fit.nc")
    assert fit.idata.identical(plain.idata)
    assert {"lp", "diverging", "n_steps", "acceptance_rate", "step_size", "energy"} <= set(
        fit.idata.sample_stats
    )
    assert sc.compare(fit, plain).intervals(simultaneous=False).empty
    assert fit.predictive_check(seed=1).p_value.between(0.004, 0.996).all()


OTHERS = [{"likelihood": "student-t"}, {"covariance": True}, {"groups": [["ch2", "ch0"], ["ch1"]]}]


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(other, marks=pytest.mark.validate) for other in OTHERS)],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The data show clear correlation")
def test_prediction_restores_the_samplers_draws_at_times_without_data(options):
    """Given the rest of a draw, its values at unobserved times follow the prior's conditional."""
    data = sc.simulate.waves("small", channels=3, length=40, trials=20, seed=2)
    held = np.isin(np.arange(40), [5, 20, 21, 22, 23])
    y = np.where(held[:, None], np.nan, data.y * [1, 50, 0.01] + 7)
    fit = sc.DynamicModel(y, data.times, weight=None, **options).sample(seed=1, cores=1)
    rest = sc.DynamicFit(fit.idata.isel(time=~held, missing_dims="ignore"))
    predicted = rest.predict(data.times[held], seed=3).idata.posterior
    for name in ("corr", "mean", "sd"):
        ours, theirs = predicted[name].values, fit.idata.posterior[name].values[:, :, held]
        spread = theirs.std(axis=(0, 1))
        assert (abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 0.1 * spread).all()
        np.testing.assert_allclose(ours.std(axis=(0, 1)), spread, rtol=0.1)
