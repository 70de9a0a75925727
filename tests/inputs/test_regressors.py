"""Regressors follow their samples, enter formulas, and are taken out by least squares."""

import numpy as np
import pandas as pd
import pytest

import stancorr as sc
from stancorr.design import build_design

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 40))
PEOPLE = {"subject": list("abcdef"), "group": ["u", "v"] * 3}


def study(y=None, **regressors):
    y = np.random.default_rng(1).normal(size=(6, 40, 2)) if y is None else y
    return sc.Recording(y, metadata=PEOPLE, regressors=regressors or {"words": X})


def residuals(y, columns):
    columns = np.c_[np.ones(len(y)), columns]
    return y - columns @ np.linalg.lstsq(columns, y)[0]


def test_a_regressor_stays_with_its_samples():
    recording = study(np.stack([X, -X], axis=2))
    short = recording.select(trials=[1]).window(0, 9)
    for each in (
        recording.select(trials=[4, 1]).drop(trials=0),
        recording.window(3, 20),
        recording.epochs(-1, 3, pd.DataFrame({"trial": [5, 2], "time": [7, 30]})),
        sc.read([short, recording.drop(trials=1)]),
        sc.Recording(recording.y, np.arange(40)[::-1], regressors={"words": X}),
    ):
        np.testing.assert_array_equal(each.regressors["words"], each.y[:, :, 0])
    np.testing.assert_array_equal(recording.decimate(4).regressors["words"], X[:, ::4])
    np.testing.assert_array_equal(recording.returns("difference").regressors["words"], X[:, 1:])


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        ({"words": X.T}, r"needs \(trials, time\)"),
        ({"words": np.full(40, np.inf)}, "infinite"),
        ({"words": ["a"] * 40}, "must be numbers"),
        ({"group": X}, "rename one"),
    ],
)
def test_bad_regressors_are_refused(regressors, message):
    with pytest.raises(ValueError, match=message):
        study(**regressors)


def test_confounds_and_then_regressors_leave_the_residuals_of_one_regression():
    confounds = (X[:, :, None] + RNG.normal(size=(6, 40, 3))) * [1, 1e-9, 1e6]
    y = RNG.normal(size=(6, 40, 2)) + 5 * X[:, :, None]
    y[2, 5:9, 0] = np.nan
    left = study(y).regress(confounds).regress("words").y
    for trial, channel in np.ndindex(6, 2):
        seen = ~np.isnan(y[trial, :, channel])
        columns = np.c_[X[trial], confounds[trial] / [1, 1e-9, 1e6]][seen]
        wanted = residuals(y[trial, seen, channel], columns)
        np.testing.assert_allclose(left[trial, seen, channel], wanted, atol=1e-10)
    assert np.isnan(left).sum() == 4


def test_a_regressor_that_is_also_given_as_a_confound_is_taken_out():
    recording = study()
    np.testing.assert_allclose(recording.regress(X).y[3], residuals(recording.y[3], X[3]))


def test_confounds_that_do_not_fit_are_refused_and_missing_ones_are_noted():
    with pytest.raises(ValueError, match="regress before cutting"):
        study().regress(np.ones((6, 41, 2)))
    with pytest.raises(ValueError, match="would explain whole"):
        study().regress(RNG.normal(size=(40, 39)))
    with pytest.warns(UserWarning, match="6 samples lack a confound"):
        left = study().regress(np.r_[np.nan, X[0, 1:]])
    assert np.isnan(left.y[:, 0]).all() and "lack a confound" in repr(left)


def test_a_design_has_a_row_for_each_sample():
    design = build_design(study(), "group * words + (1 + words | subject)", per_sample=True)
    fixed, random = design.sample_rows()
    scaled = (X - X.mean()) / X.std()
    assert design.columns == ("Intercept", "group[1]", "words", "group[1]:words")
    np.testing.assert_allclose(fixed[:, :, 2], scaled)
    np.testing.assert_allclose(fixed[:, :, 3], design.fixed[:, 1:2] * scaled)
    np.testing.assert_allclose(random, fixed[:, :, [0, 2]])
    np.testing.assert_allclose(design.fixed, fixed.mean(axis=1))
    assert build_design(study(), "group").sample_rows()[0].shape == (6, 1, 2)


def test_a_regressor_that_a_design_cannot_use_is_refused():
    with pytest.raises(ValueError, match=r"is a regressor.*steady"):
        build_design(study(), "words")
    for regressors, formula, message in [
        ({"a": X, "b": 2 * X + 1}, "a + b", "confounded"),
        ({"a": np.ones(40)}, "a", "the same at every sample"),
        ({"a": np.r_[np.nan, X[0, 1:]]}, "a", "missing at 6 sample"),
        ({"a": X}, "C(a)", "no factor"),
        ({"words": X}, "word", "Did you mean 'words'"),
    ]:
        with pytest.raises(ValueError, match=message):
            build_design(study(**regressors), formula, per_sample=True)


def test_a_file_of_arrays_gives_its_regressors(tmp_path):
    stacked = {"regressors": np.stack([2 * X, 3 * X], axis=2), "regressor_names": ["b", "c"]}
    np.savez(tmp_path / "a.npz", y=study().y, a=X, **stacked)
    found = sc.read(tmp_path / "a.npz").regressors
    np.testing.assert_array_equal([found[name] for name in "abc"], [X, 2 * X, 3 * X])
