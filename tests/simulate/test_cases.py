from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr import simulate

CASES = {
    "waves": partial(simulate.waves, channels=3),
    "swing": simulate.swing,
    "periodic": partial(simulate.periodic, channels=3),
    "contrast": simulate.contrast,
    "clausen": simulate.clausen,
    "sparse": partial(simulate.sparse, channels=5),
    "structure": partial(simulate.structure, "slow"),
}


@pytest.mark.parametrize("name", CASES)
def test_data_follow_the_stated_curves(name):
    trials = 4000
    case = CASES[name](length=9, trials=trials, seed=1)
    z = (case.y - case.mean) / case.sd
    rows, cols = np.tril_indices(z.shape[2], -1)
    limit = 4.5 / np.sqrt(trials)
    assert np.abs(z.mean(0)).max() < limit
    assert np.abs((z**2).mean(0) - 1).max() < limit * np.sqrt(2)
    error = (z[..., rows] * z[..., cols]).mean(0) - case.corr
    assert (np.abs(error) < limit * np.sqrt(1 + case.corr**2)).all()


@pytest.mark.parametrize("name", CASES)
def test_seed_fixes_the_data(name):
    first, again, other = (CASES[name](length=8, seed=seed).y for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("case", "shape"), [("small", (10, 200, 2)), ("lfp", (20, 300, 4)), ("wide", (20, 100, 10))]
)
def test_waves_sizes_and_range(case, shape):
    waves = simulate.waves(case, seed=0)
    assert waves.y.shape == shape
    assert np.abs(waves.corr[:, 0]).max() == pytest.approx(0.9 / np.sqrt(1.81), abs=1e-3)
    assert np.log(waves.sd).max() == pytest.approx(0.4, abs=1e-3)


def test_waves_keep_their_curves_on_a_finer_grid():
    coarse, fine = (simulate.waves(length=n, trials=n, seed=3) for n in (10, 30))
    np.testing.assert_allclose(coarse.corr, fine.corr[::3])


def test_swing_reaches_both_extremes():
    corr = simulate.swing(seed=0).corr[:, 0]
    assert (corr.min(), corr.max()) == pytest.approx((-0.97, 0.97), abs=1e-3)


def test_periodic_matches_its_closed_form():
    case = simulate.periodic(length=20, seed=0)
    a = np.pi * case.times / 2
    first = np.sin(a) * np.cos(a)
    np.testing.assert_allclose(case.times[[0, -1]], [0.05, 1.95])
    np.testing.assert_allclose(case.sd[:, 0], np.abs(first))
    covariance = case.corr[:, 0] * case.sd.prod(1)
    np.testing.assert_allclose(covariance, -0.5 * first * np.sin(2 * a) * np.cos(a))


def test_clausen_functions_take_their_known_values():
    case = simulate.contrast(length=8, seed=0)  # t = 1/8 first
    assert case.corr[0, 0] == pytest.approx(-0.5 * 0.9159656, abs=1e-5)  # Catalan's constant
    assert case.mean[0, 1] == pytest.approx(-7 * np.pi**4 / 11520)
    many = simulate.clausen(channels=4, length=6, seed=0)  # t = 1/4 second
    assert many.corr[1, [0, 2, 5]] == pytest.approx([-0.9159656 / 2] * 3, abs=1e-5)


def test_clausen_grid_misses_the_zero_of_channel_eight():
    assert simulate.clausen(seed=0).sd.min() > 1e-6  # 1e-16 at the cell midpoints


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(2, 60), st.sampled_from(["periodic", "clausen", "swing"]))
def test_any_size_gives_a_proper_distribution(channels, length, name):
    case = getattr(simulate, name)(channels=channels, length=length, trials=3, seed=0)
    assert case.y.shape == (3, length, channels)
    assert case.sd.min() > 1e-9
    assert np.abs(case.corr).max() < 1


def test_sparse_has_two_live_pairs():
    case = simulate.sparse(trials=1, seed=0)
    assert np.flatnonzero(np.abs(case.corr).max(0)).tolist() == [0, 4949]
    assert case.corr[[0, -1]][:, [0, -1]].ravel() == pytest.approx(
        np.array([-1, -1, -1, 1]) / np.sqrt(8), abs=1e-3
    )


def test_structures_have_their_published_shapes():
    def curve(name):
        return simulate.structure(name, seed=0).corr[:, 0]

    assert curve("stepwise")[[132, 133, 266, 267]].tolist() == [0.999, 0, 0, -0.999]
    assert curve("state")[[9, 10, 39, 40, 399]].tolist() == [0.2, 0.6, 0.6, 0.2, 0.6]
    assert curve("boxcar")[[56, 110, 170, 399]] == pytest.approx([0, 0.8, 0, 0], abs=1e-6)
    assert curve("slow")[[100, 300]].tolist() == [0.999, -0.999]
    assert curve("fast")[100] == -0.999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.waves("big"), "small, lfp, wide"),
        (lambda: simulate.waves(channels=1), "channels must be"),
        (lambda: simulate.waves(trials=0), "trials must be"),
        (lambda: simulate.periodic(length=2.5), "length must be"),
        (lambda: simulate.structure("ramp"), "null, constant"),
        (lambda: simulate.from_curves([0, 1], [0.1]), "shapes"),
        (lambda: simulate.from_curves([0], [[0.1, 0.2]]), "2 columns"),
        (lambda: simulate.from_curves([0], [np.nan]), "corr must be finite"),
        (lambda: simulate.from_curves([0], [0.1], sd=0), "sd must be positive"),
        (lambda: simulate.from_curves([0], [0.1], mean=[1, 2, 3]), "mean must broadcast"),
        (lambda: simulate.from_curves([7], [[0.9, 0.9, -0.9]]), "definite at time 7"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
