import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_fit import make_fit, static_fit, study_fit

import stancorr as sc
from stancorr.results import summaries

SAMPLES = ("chain", "draw")


def by_inversion(matrices):
    precision = np.linalg.inv(matrices)
    scale = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))
    partial = -precision / scale[..., None] / scale[..., None, :]
    return matrices.copy(data=partial + 2 * np.eye(scale.shape[-1]))


@pytest.mark.parametrize("block", [2**19, 40])
@pytest.mark.parametrize(
    "fit",
    [
        make_fit(4),
        make_fit(5, band=2, order=[2, 0, 3, 1, 4]),
        static_fit(corr=np.random.default_rng(0).uniform(-0.4, 0.4, (2, 20, 3))),
        study_fit(times=4),
    ],
    ids=["full", "banded", "static", "study"],
)
def test_partial_correlations_equal_those_from_inverting_each_draw(fit, block, monkeypatch):
    expected = by_inversion(fit.correlation_matrix(draws=True))
    monkeypatch.setattr(summaries, "_BLOCK_VALUES", block)
    np.testing.assert_allclose(fit.partial_correlation_matrix(draws=True), expected, atol=1e-12)
    a, b = np.tril_indices(len(fit.channels), -1)
    table = fit.partial_correlation(prob=0.8)
    assert list(table) == list(fit.correlation()) and (table.upper > table.lower).all()
    np.testing.assert_allclose(
        table.upper, expected.quantile(0.9, SAMPLES).values[..., a, b].ravel()
    )


def test_partial_correlations_hold_unchosen_channels_fixed():
    # A chain x - y - z: its ends correlate only through the middle.
    fit = static_fit(corr=np.tile([0.6, 0.3, 0.5], (2, 10, 1)))
    assert fit.partial_correlation(channels=["x", "z"])["mean"].item() == pytest.approx(0)
    assert fit.partial_correlation_matrix(channels=["z", "x"]).values == pytest.approx(np.eye(2))
    with pytest.raises(ValueError, match=r"singular.*average reference"):
        static_fit(corr=np.full((2, 10, 3), -0.5)).partial_correlation()


def test_comparisons_take_partial_correlations_and_choices():
    first, second = make_fit(4, band=2, shift=0.5), make_fit(4)
    gap = first.partial_correlation()["mean"] - second.partial_correlation()["mean"]
    result = sc.compare(first, second, partial=True)
    np.testing.assert_allclose(result.difference()["mean"], gap)
    assert "in partial correlation" in repr(result)
    one = sc.compare(first, second, partial=True, pairs=[("c0", "c2")])
    rows = result.difference(simultaneous=True)[1::6].reset_index(drop=True)
    pd.testing.assert_frame_equal(one.difference(simultaneous=True), rows)


BANDED = make_fit(6, 4, band=3, order=[4, 0, 2, 5, 1, 3], samples=(2, 6))
CHANNELS = st.lists(st.sampled_from(BANDED.channels), min_size=2, unique=True)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(first=CHANNELS, second=CHANNELS)
def test_set_means_count_each_pair_once(first, second):
    sets, matrices = {"x": first, "y": second}, BANDED.correlation_matrix(draws=True)
    table = BANDED.correlation(sets=sets)
    assert list(table.a + table.b)[:3] == ["xx", "xy", "yy"]
    for (left, right), rows in table.groupby(["a", "b"]):
        pairs = {tuple(sorted((a, b))) for a in sets[left] for b in sets[right] if a != b}
        draws = np.mean([matrices.sel(a=a, b=b).values for a, b in pairs], axis=0)
        np.testing.assert_allclose(rows.lower, np.quantile(draws, 0.025, (0, 1)), atol=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(channels=CHANNELS)
def test_chosen_channels_are_a_part_of_the_whole(channels):
    whole = BANDED.covariance_matrix().sel(a=channels, b=channels)[[2, 0]]
    xr.testing.assert_allclose(
        BANDED.covariance_matrix(channels=channels, times=[0.7, -0.1]), whole
    )
    rows = BANDED.correlation().query("a in @channels and b in @channels").reset_index(drop=True)
    if len(rows):
        pd.testing.assert_frame_equal(BANDED.correlation(channels=channels), rows)


def test_dates_choose_matrices():
    fit = make_fit(2, pd.date_range("2020-01-01", periods=7).values)
    xr.testing.assert_allclose(
        fit.correlation_matrix(times="2020-01-03"), fit.correlation_matrix()[2:3]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.correlation_matrix(times=[0.5, 500]), "holds 500.*same unit"),
        (lambda fit: fit.correlation_matrix(times="2020-01-01"), "must be numbers"),
        (lambda fit: fit.correlation(sets=[["c0", "c1"]]), "must name lists"),
        (lambda fit: fit.correlation(sets={"x": []}), "'x' is empty"),
        (lambda fit: fit.correlation(sets={"x": ["c0"]}), "no pair to average"),
        (lambda fit: fit.correlation(sets={"x": ["c0", "Fz"]}), "no channel 'Fz'"),
        (lambda fit: fit.correlation(sets={"x": ["c0"]}, channels=["c0"]), "only one of"),
        (lambda _: static_fit(corr=np.zeros((1, 4, 3))).correlation_matrix(times=0), "static"),
    ],
)
def test_bad_choices_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(make_fit())
