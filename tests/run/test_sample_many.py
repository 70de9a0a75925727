import os
import signal
import threading
import warnings

import numpy as np
import pytest
from synthetic_fit import make_fit
from toy_job import ToyJob, assert_same_run, run, run_python

import stancorr as sc


class ToyModel:
    def __init__(self, before=lambda: None, **job):
        self.job, self.before = ToyJob(**job), before

    def sample(self, **options):
        self.before()
        return run(self.job, **options)


def test_seeds_are_distinct_and_follow_the_name():
    fits = sc.sample_many({"left": ToyModel(), ("s", 2): ToyModel()}, seed=1, cores=1)
    assert list(fits) == ["left", ("s", 2)]
    assert not np.array_equal(fits["left"].draws["x"], fits["s", 2].draws["x"])
    assert_same_run(fits["left"], run(seed=fits["left"].seed, chains=4))
    more = sc.sample_many({"new": ToyModel(), "left": ToyModel()}, seed=1, cores=1)
    assert_same_run(more["left"], fits["left"])
    assert sc.sample_many({"left": ToyModel()}, seed=2, cores=1)["left"].seed != fits["left"].seed


def test_models_run_side_by_side_with_the_same_draws(tmp_path):
    meeting = threading.Barrier(3, timeout=60)
    names = ["a/b", "A/B", "a b"]
    together = {name: ToyModel(meeting.wait) for name in names}
    fits = sc.sample_many(together, seed=1, draws=50, cores=2, checkpoint=tmp_path)
    alone = sc.sample_many({name: ToyModel() for name in names}, seed=1, draws=50, cores=1)
    for name in names:
        assert_same_run(fits[name], alone[name])
    assert len({path.name.lower() for path in tmp_path.iterdir()}) == 3


def test_one_failure_loses_no_other_fit():
    with pytest.raises(ArithmeticError, match="the toy broke") as caught:
        sc.sample_many({"bad": ToyModel(fail_at=3), "good": ToyModel()}, seed=1, cores=1)
    assert list(caught.value.fits) == ["good"]
    assert "'bad'" in caught.value.__notes__[0]


def test_ctrl_c_keeps_what_there_is(ctrl_c):
    stopper = ToyModel(pause=0.002, signal_at=(80, os.getpid(), signal.SIGINT))
    models = {"done": ToyModel(), "cut": stopper, "waiting": ToyModel()}
    with pytest.warns(UserWarning, match=r"before \['waiting'\]"):
        fits = sc.sample_many(models, seed=1, chains=1, draws=3000, cores=1)
    assert {name: fit.interrupted for name, fit in fits.items()} == {"done": False, "cut": True}


def test_a_convergence_warning_names_its_model():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sc.sample_many({"left": ToyModel(make_fit().warn_if_unconverged)}, seed=1, cores=1)
    assert str(caught[0].message).startswith("left: The fit has not converged")
    assert (caught[0].category, caught[0].filename) == (sc.ConvergenceWarning, __file__)


def test_nuts_runs_after_a_batch_was_the_first_to_use_stan():
    child = run_python("""
import types, stancorr as sc
first = types.SimpleNamespace(sample=lambda **_: __import__("stanli"))
sc.sample_many({"a": first}, seed=1, cores=1)
model = sc.StaticModel(np.random.default_rng(1).normal(size=(9, 2)))
model.sample_nuts(seed=1, chains=1, tune=5, draws=5)
""")
    assert child.returncode == 0, child.stderr


def test_bad_input():
    with pytest.raises(TypeError, match="map names to models"):
        sc.sample_many([ToyModel()], seed=1)
    with pytest.raises(ValueError, match="differ as text"):
        sc.sample_many({1: ToyModel(), "1": ToyModel()}, seed=1)
