"""Each fast or clever step of `detect`, against a plain version."""

from itertools import combinations, product

import numpy as np
import pytest
from detection_cases import signals, study, trials
from scipy import fft

from stancorr import Recording
from stancorr.design import build_design
from stancorr.detection import measures
from stancorr.detection.hypotheses import Hypothesis, read_formula
from stancorr.detection.networks import networks
from stancorr.detection.partial import Partial
from stancorr.detection.permutations import arrange
from stancorr.detection.regression import basis, indicators, residuals
from stancorr.detection.result import familywise
from stancorr.detection.scores import standardise
from stancorr.detection.statistic import judge, measure_noise
from stancorr.detection.surrogates import turned
from stancorr.detection.windows import (
    SHRINKAGE,
    best_stretch,
    local_mean,
    make_windows,
    stretch_scores,
)

WINDOWS = make_windows(60)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def arranged(tested, nuisance, count=2000, flips=False, evoked=None):
    nuisance = basis(nuisance)
    tested = basis(residuals(tested, nuisance))
    hypothesis = Hypothesis("term", False, (), flips, tested, nuisance, None, None)
    return arrange(hypothesis, count, evoked, np.random.default_rng(1))


def scores_of(y, labels=None):
    recording = Recording(y.real, conditions=["a"] * len(y) if labels is None else labels)
    formula = "time" if labels is None else "condition"
    return standardise(y, recording, read_formula(recording, formula)[0], level=False)


@pytest.mark.parametrize("sizes", [(4, 4), (3, 6)])
def test_two_groups_are_split_in_every_way(sizes):
    count = sum(sizes)
    test = arranged(np.repeat([[1.0], [0.0]], sizes, axis=0), np.ones((count, 1)))
    splits = [np.isin(range(count), chosen) for chosen in combinations(range(count), sizes[0])]
    expected = sorted(tuple(split == split[0]) for split in splits)
    assert sorted(tuple((w > 0) == (w[0] > 0)) for w in test.weights[:, 0]) == expected
    assert test.same.sum() == 1 + (sizes[0] == sizes[1])


def test_signs_are_flipped_in_every_way():
    test = arranged(np.ones((9, 1)), np.ones((9, 0)), flips=True)
    signs = np.round(3 * test.weights[:, 0] * np.sign(test.weights[:, 0, :1]))
    assert sorted(map(tuple, signs)) == sorted((1, *rest) for rest in product((1, -1), repeat=8))


def test_the_evidence_is_that_of_a_plain_weighted_regression(rng):
    nuisance = np.column_stack([np.ones(14), rng.normal(size=14)])
    test = arranged(nuisance[:, 1:] + rng.normal(size=(14, 1)), nuisance, 30)
    curves = (rng.normal(size=(14, 60)) * rng.uniform(1, 4, (14, 1))) @ WINDOWS.weights
    curves = residuals(curves - curves[:, -1:], test.nuisance)
    noise = measure_noise(curves[None], np.ones(curves.shape, bool), test.nuisance, WINDOWS)
    expected = np.zeros(30)
    sd = np.sqrt(noise.overall[:, 0])
    for values, variance, prior in zip(curves.T, noise.change.T, WINDOWS.prior, strict=False):
        (squares,) = np.linalg.lstsq(nuisance / sd[:, None], values / sd)[1]
        squares /= np.mean(variance / sd**2)
        share = (test.weights[:, 0] @ values) ** 2 / (test.weights[:, 0] ** 2 @ variance) / squares
        expected += prior * (1 - share) ** (-SHRINKAGE * 11 / 2)
    found = judge(curves[None], test, WINDOWS, "change").evidence
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_a_unit_s_noise_is_measured_and_a_difference_of_levels_is_not_noise(rng):
    sd = np.repeat([3.0, 1.0], [100, 200])[:, None]
    curves = (sd * rng.normal(size=(300, 60))) @ WINDOWS.weights
    nuisance, present = basis(np.ones((300, 1))), np.ones(curves.shape, bool)
    noise = measure_noise(residuals(curves, nuisance)[None], present, nuisance, WINDOWS)
    assert noise.change[:100].mean() / noise.change[100:].mean() == pytest.approx(9, rel=0.15)
    assert noise.level[:100].mean() == pytest.approx(9 / 60, rel=0.3)
    apart = measure_noise(residuals(curves + sd, nuisance)[None], present, nuisance, WINDOWS)
    np.testing.assert_allclose(apart.change, noise.change, rtol=1e-4)
    assert apart.spread > 10 * noise.spread


def test_three_groups_do_not_depend_on_their_coding(rng):
    curves = rng.normal(size=(7, 60)) @ WINDOWS.weights
    columns = indicators(np.array([0, 0, 1, 1, 2, 2, 2]))
    found = []
    for coding in (columns[:, :2], columns[:, 1:] @ [[1, 2], [0, 5]]):
        test = arranged(coding, np.ones((7, 1)))
        estimates = residuals(curves, test.nuisance)[None]
        found.append(np.sort(judge(estimates, test, WINDOWS, "curve").evidence))
        assert (len(test.same), test.same.sum()) == (210, 2)
    np.testing.assert_allclose(*np.log(found), rtol=1e-3)


@pytest.mark.parametrize("size", [1, 2])
def test_the_widening_is_the_variance_of_the_effect_of_residuals(rng, size):
    evoked = basis(np.hstack([indicators(np.arange(12) % 3), rng.normal(size=(12, 1))]))
    test = arranged(evoked[:, :size], np.ones((12, 1)), 20, evoked=evoked)
    left = np.eye(12) - evoked @ evoked.T
    covariance = left**2 / np.outer(left.diagonal(), left.diagonal())
    expected = [np.trace(w @ covariance @ w.T) / size for w in test.weights]
    np.testing.assert_allclose(test.widening, expected, rtol=1e-4)


def test_networks_are_the_connected_pairs_of_each_arrangement(rng):
    a, b = np.tril_indices(7, -1)
    evidence = rng.random((100, 21))
    evidence[0, [0, 1, 2, 20]] = 2

    def plain(row):
        p = np.mean(evidence >= row, axis=0)
        groups = []
        for pair in np.flatnonzero(p <= 0.1):
            near = [g for g in groups if {a[pair], b[pair]} & {*a[g], *b[g]}]
            groups = [g for g in groups if g not in near] + [sorted(sum(near, [pair]))]
        return {tuple(group): -np.log(p[group]).sum() for group in groups}

    largest = np.array([max(plain(row).values(), default=0) for row in evidence])
    expected = {
        pairs: np.mean(largest >= mass - 1e-9) for pairs, mass in plain(evidence[0]).items()
    }
    assert {tuple(pairs): p for pairs, p in networks(evidence, a, b, 0.1)} == expected


@pytest.mark.parametrize("kind", [1, 1j])
def test_a_partial_pair_is_the_residual_of_a_regression(rng, kind):
    y = (rng.normal(size=(8, 200, 4)) + kind * rng.normal(size=(8, 200, 4))) @ (
        np.eye(4) + kind * rng.normal(0, 0.4, (4, 4))
    )
    scores = scores_of(y)
    z = scores.values.reshape(4, -1).T
    rest = z[:, [2, 0]] - z[:, [1, 3]] @ np.linalg.lstsq(z[:, [1, 3]], z[:, [2, 0]])[0]
    for found, expected in zip(Partial(scores, steady=True).pair(2, 0), rest.T, strict=True):
        np.testing.assert_allclose(found, scores.scaled(expected.reshape(8, -1)), atol=1e-3)


def test_slope_scores_average_to_the_slope_of_a_multiple_regression(rng):
    x, score = rng.normal(size=(2, 1, 50)), rng.normal(size=(1, 50))
    x[1] += x[0]
    score[0, ::7] = np.nan
    seen = ~np.isnan(score[0])
    fit = np.linalg.lstsq(np.column_stack([*x[:, 0], np.ones(50)])[seen], score[0, seen])[0]
    assert np.nanmean(measures.slope_scores(score, x, np.zeros(1, int))) == pytest.approx(fit[0])


def test_familywise_is_the_step_down_of_the_largest(rng):
    evidence = rng.integers(0, 30, (200, 6)).astype(float)  # with ties
    evidence[0] = [40, 29, 28, 28, 20, 3]
    left, floor, expected = list(range(6)), 0, []
    while left:
        floor = max(floor, np.mean(evidence[:, left].max(axis=1) >= evidence[0, left.pop(0)]))
        expected.append(floor)
    order = rng.permutation(6)
    np.testing.assert_allclose(familywise(evidence[:, order]), np.array(expected)[order])


def test_residuals_with_gaps_are_least_squares_on_what_is_present(rng):
    span, values = basis(rng.normal(size=(10, 3))), rng.normal(size=(10, 40))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, 0], values[2:, 1] = np.nan, np.nan
    for column, found in zip(values.T, residuals(values, span).T, strict=True):
        present = ~np.isnan(column)
        fit = np.linalg.lstsq(span[present], column[present])[0]
        np.testing.assert_allclose(found, column - span @ fit, atol=1e-8)


@pytest.mark.parametrize("sd", [3, 80])  # The wider one goes through the FFT.
def test_local_mean_is_a_weighted_mean(rng, sd):
    count = rng.integers(0, 3, (1, 400))
    total = count * rng.normal(size=(1, 400))
    distance = np.abs(np.subtract.outer(np.arange(400), np.arange(400)))
    bell = np.exp(-0.5 * (distance / sd) ** 2) * (distance <= 4 * sd)
    expected = np.where(count, (total @ bell) / (count @ bell), np.nan)
    np.testing.assert_allclose(local_mean(total, count, sd), expected, atol=1e-10)


def test_stretches_are_scored_by_their_sum_over_its_variance(rng):
    effect, root = rng.normal(size=(2, 6)), rng.normal(size=(20, 6))
    covariance = root.T @ root
    scores = stretch_scores(effect, covariance)
    for i, j in combinations(range(7), 2):
        expected = np.sum(effect[:, i:j].sum(axis=1) ** 2) / covariance[i:j, i:j].sum()
        assert scores[i, j] == pytest.approx(expected, rel=0.01)
    box = np.array([[0, 0, 1, 1, 1, 0.0]])
    assert best_stretch(stretch_scores(box, np.eye(6)), 60, centred=False) == (20, 49)


@pytest.mark.parametrize("length", [2, 3, 17, 1000])
def test_windows_are_averages_that_leave_no_time_out(length):
    windows = make_windows(length)
    for weights in (windows.weights, windows.widening, windows.prior, windows.neighbours):
        np.testing.assert_allclose(weights.sum(axis=0), 1, rtol=1e-4)
    for span in windows.spans:
        cover = windows.weights[:, span].sum(axis=1)
        assert cover.min() > cover.max() / 2


@pytest.mark.parametrize("gaps", [False, True])
def test_the_measure_is_the_mean_of_its_three_estimates(rng, gaps):
    y = signals(rng, 0.5, 4, 100)
    a, b, _ = y.transpose(2, 0, 1).copy()
    if gaps:
        a[0, ::7] = b[1, 3::5] = np.nan
    windows = make_windows(100)
    weights = windows.weights * ~np.isnan(a * b)[:, :, None]
    ab, aa, bb = (
        np.einsum("mt,mtk->mk", np.nan_to_num(x), weights) / weights.sum(axis=1)
        for x in (a * b, a * a, b * b)
    )
    x, z = a[~np.isnan(a * b)], b[~np.isnan(a * b)]
    rho = x @ z / np.sqrt((x @ x) * (z @ z))
    pooled, whole = rho + ab - rho * (aa + bb) / 2, np.arcsin(ab / np.sqrt(aa * bb))
    blend = (pooled + whole + whole[:, windows.finest] @ windows.widening) / 3
    found = measures.correlation(a, b, scores_of(y), windows)
    np.testing.assert_allclose(found.curves, blend, atol=1e-5)


def test_standardising_removes_each_condition_s_evoked_response_and_variance(rng):
    recording = trials(rng, counts=(150, 150))
    design = build_design(recording, "condition")
    y = recording.y.copy()
    y[:150] = y[:150] * [5, 1, 0.1] + 20 * rng.normal(size=y.shape[1:])
    changed, plain = (standardise(each, recording, design).values for each in (y, recording.y))
    np.testing.assert_allclose(changed, plain, atol=1e-4)


def test_a_subject_s_estimate_is_its_own_regression(rng):
    recording = study(rng, each=9)
    _, (group, condition, speed) = read_formula(
        recording, "group + condition + speed + (1|subject)"
    )
    frame, values = recording.metadata, rng.normal(size=len(recording.y))
    x = np.column_stack([np.ones(len(frame)), recording.conditions == "go", frame.speed])
    expected = np.array(
        [
            np.linalg.lstsq(x[rows], values[rows])[0]
            for rows in frame.groupby("subject").indices.values()
        ]
    )
    for hypothesis, column in ((condition, 1), (speed, 2)):
        ratio = hypothesis.reduction[0] @ values / expected[:, column]
        np.testing.assert_allclose(ratio, ratio[0])
        assert hypothesis.flips
    # A subject's mix of conditions and speeds must not pass for a level of its own.
    np.testing.assert_allclose(np.ptp(group.reduction[0] @ x, axis=0), 0, atol=1e-10)
    assert not group.flips


@pytest.mark.parametrize("length", [64, 65])
def test_a_surrogate_keeps_every_cross_spectrum(rng, length):
    y = signals(rng, 0.6, 1, length)[0].T
    old = fft.rfft(y)
    surrogate = turned(old, length, rng)
    new = fft.rfft(surrogate)
    np.testing.assert_allclose(new[:, None] * new.conj(), old[:, None] * old.conj(), rtol=1e-4)
    assert abs(np.corrcoef(surrogate[0], y[0])[0, 1]) < 0.5
