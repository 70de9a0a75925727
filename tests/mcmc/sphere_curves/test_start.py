"""Chains start in the mode that matters, and can move from there."""

import numpy as np
import pytest

import stancorr as sc
from stancorr.mcmc.sphere_curves.approximation import laplace


def oscillating(process, trials, length, cycles, size):
    times = np.arange(length) / length
    wave = size * np.sin(2 * np.pi * cycles * times)[:, None]
    y = sc.simulate.from_curves(times, wave * (process == "corr"), trials=trials, seed=2).y
    y = y + wave * (process == "mean")
    return sc.DynamicModel(y, times, prior="shared")


def start_lengths(model):
    position = model._model.job().laplace.position
    return dict(zip(("mean", "sd", "corr"), np.exp(position[-3:]), strict=True))


@pytest.mark.parametrize(
    "case",
    [("corr", 1, 3000, 60, 0.7), ("mean", 20, 300, 40, 0.3)],
    ids=lambda case: case[0],
)
def test_fast_changes_are_found_though_no_local_step_leads_to_them(case, monkeypatch):
    model, period = oscillating(*case), 1 / case[3]
    lengths = start_lengths(model)
    assert period / 20 < lengths.pop(case[0]) < period
    assert min(lengths.values()) > period
    monkeypatch.setattr(laplace, "faster_hyper", lambda *_: None)
    assert start_lengths(model)[case[0]] > period


@pytest.mark.parametrize("seed", range(6))
def test_steady_noise_gets_a_smooth_start(seed):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((rng.choice([1, 5]), 400, 3)) @ np.triu(np.ones((3, 3)))
    assert min(start_lengths(sc.DynamicModel(y, prior="shared")).values()) > 0.02


@pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
@pytest.mark.parametrize("closest", [1e-3, 1e-9])
def test_times_that_almost_coincide_do_not_freeze_the_length_scale(closest):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=400)
    gaps[::20] = closest
    y = rng.standard_normal((400, 3)) @ np.triu(np.ones((3, 3)))
    fit = sc.DynamicModel(y, np.cumsum(gaps), prior="shared").sample(
        seed=1, chains=1, tune=150, draws=200
    )
    assert np.log(fit.idata.posterior["length_scale"]).std("draw").min() > 0.4


@pytest.mark.parametrize("spikes", [True, False])
def test_a_fit_that_chases_outliers_suggests_the_student_t(spikes):
    rng = np.random.default_rng(0)
    y = rng.standard_normal((200, 2)) / np.sqrt(rng.chisquare(3, (200, 1))) ** spikes
    with pytest.warns(sc.ConvergenceWarning) as caught:
        sc.DynamicModel(y, prior="shared").sample(seed=1, chains=1, tune=150, draws=50)
    assert ("student-t" in str(caught[0].message)) == spikes
