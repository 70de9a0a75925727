"""Each fast or clever step of `detect`, against a plain version."""

from itertools import combinations, product

import numpy as np
import pytest
from detection_cases import signals, study, trials
from scipy import fft, stats

from stancorr.design import build_design
from stancorr.detection.hypotheses import Hypothesis, read_formula
from stancorr.detection.measures import measure
from stancorr.detection.permutations import Permutations
from stancorr.detection.regression import basis, indicators, residuals
from stancorr.detection.result import familywise
from stancorr.detection.scores import standardise
from stancorr.detection.surrogates import turned
from stancorr.detection.windows import (
    SHRINKAGE,
    best_stretch,
    local_mean,
    make_windows,
    stretch_scores,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def arranged(tested, nuisance, values, count, flips=False):
    """The test of ``tested`` on the units' ``values``, and the residuals that it works on."""
    nuisance = basis(nuisance)
    tested = basis(residuals(tested, nuisance))
    hypothesis = Hypothesis("term", False, flips, tested, nuisance, None, None)
    test = Permutations(hypothesis, count, None, np.random.default_rng(1))
    return test, hypothesis.estimates(values, None)


def plain_evidence(t, freedom, prior):
    return (1 + t**2 / freedom) ** (SHRINKAGE * freedom / 2) @ prior


@pytest.mark.parametrize("sizes", [(4, 4), (3, 6)])
def test_two_groups_give_every_split_s_welch_statistic(rng, sizes):
    count = sum(sizes)
    values, prior = rng.normal(size=(count, 5)), rng.dirichlet(np.ones(5))
    labels = np.repeat([[1.0], [0.0]], sizes, axis=0)
    test, estimates = arranged(labels, np.ones((count, 1)), values, 2000)
    expected = []
    for chosen in combinations(range(count), sizes[0]):
        a, b = values[list(chosen)], np.delete(values, chosen, axis=0)
        variance = (a.var(axis=0) / len(a) + b.var(axis=0) / len(b)) * count / (count - 2)
        t = (a.mean(axis=0) - b.mean(axis=0)) / np.sqrt(variance)
        if sizes[0] == sizes[1]:
            np.testing.assert_allclose(t, stats.ttest_ind(a, b, equal_var=False).statistic)
        expected.append(plain_evidence(t, count - 2, prior))
    evidence = test.evidence(estimates, prior)
    assert evidence[0] == pytest.approx(expected[0], rel=1e-3)
    np.testing.assert_allclose(np.sort(evidence), np.sort(expected), rtol=1e-3)
    assert test.smallest_p == (1 + (sizes[0] == sizes[1])) / len(expected)


def test_sign_flips_give_every_pattern_s_t_statistic(rng):
    values, prior = rng.normal(size=(9, 4)), rng.dirichlet(np.ones(4))
    test, estimates = arranged(np.ones((9, 1)), np.ones((9, 0)), values, 2000, flips=True)
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=8)])
    t = stats.ttest_1samp(signs[:, :, None] * values, 0, axis=1).statistic
    np.testing.assert_allclose(test.evidence(estimates, prior), plain_evidence(t, 8, prior), 1e-3)
    np.testing.assert_allclose(test.strength(estimates), np.abs(t[0]), rtol=1e-3)


def test_a_slope_beside_a_nuisance_has_the_sandwich_standard_error(rng):
    nuisance = np.column_stack([np.ones(30), rng.normal(size=30)])
    x = nuisance[:, 1:] + rng.normal(size=(30, 1))
    values = rng.normal(size=(30, 4)) * np.exp(x / 2) + 3 * nuisance[:, 1:]
    test, estimates = arranged(x, nuisance, values, 50)
    full = np.hstack([x, nuisance])
    solver = np.linalg.pinv(full)
    errors = values - full @ solver @ values
    t = solver[0] @ values / np.sqrt(solver[0] ** 2 @ errors**2 * 30 / 27)
    np.testing.assert_allclose(test.strength(estimates), np.abs(t), rtol=1e-3)


def test_three_groups_do_not_depend_on_their_coding(rng):
    values, prior = rng.normal(size=(7, 3)), np.full(3, 1 / 3)
    columns = indicators(np.array([0, 0, 1, 1, 2, 2, 2]))
    found = []
    for coding in (columns[:, :2], columns[:, 1:] @ [[1, 2], [0, 5]]):
        test, estimates = arranged(coding, np.ones((7, 1)), values, 2000)
        found.append(np.sort(test.evidence(estimates, prior)))
        assert (len(test.same), test.same.sum()) == (210, 2)
    np.testing.assert_allclose(*found, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 2])
def test_the_discount_restores_the_ratio_of_effect_to_error_of_independent_trials(rng, size):
    evoked = basis(np.hstack([indicators(np.arange(12) % 3), rng.normal(size=(12, 1))]))
    tested = basis(residuals(evoked[:, :size], np.full((12, 1), 12**-0.5)))
    hypothesis = Hypothesis("term", False, False, tested, np.ones((12, 0)), None, None)
    plain, test = (
        Permutations(hypothesis, 20, span, np.random.default_rng(1)) for span in (None, evoked)
    )
    left = np.eye(12) - evoked @ evoked.T
    covariance = left**2 / np.outer(left.diagonal(), left.diagonal())

    def effect_over_error(w, c):
        rest = np.eye(12) - w.T @ w
        return np.trace(w @ c @ w.T) / (np.mean(w**2, axis=0) @ np.diag(rest @ c @ rest))

    expected = [
        effect_over_error(w, np.eye(12)) / effect_over_error(w, covariance) for w in test._weights
    ]
    np.testing.assert_allclose(test._scale / plain._scale, expected, rtol=1e-4)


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
    for weights in (windows.weights, windows.widening, windows.prior):
        np.testing.assert_allclose(weights.sum(axis=0), 1, rtol=1e-4)
    for span in windows.spans:
        cover = windows.weights[:, span].sum(axis=1)
        assert cover.min() > cover.max() / 2


@pytest.mark.parametrize("gaps", [False, True])
def test_the_measure_is_the_mean_of_its_three_estimates(rng, gaps):
    a, b, _ = signals(rng, 0.5, 4, 100).transpose(2, 0, 1)
    if gaps:
        a[0, ::7] = b[1, 3::5] = np.nan
    windows = make_windows(100)
    levels, changes = measure(a, b, windows, np.ones((4, 1)))
    weights = windows.weights * ~np.isnan(a * b)[:, :, None]
    ab, aa, bb = (
        np.einsum("mt,mtk->mk", np.nan_to_num(x), weights) / weights.sum(axis=1)
        for x in (a * b, a * a, b * b)
    )
    fine = windows.finest
    rho = ab[:, fine].sum() / np.sqrt(aa[:, fine].sum() * bb[:, fine].sum())
    pooled, whole = rho + ab - rho * (aa + bb) / 2, np.arcsin(ab / np.sqrt(aa * bb))
    blend = (pooled + whole + whole[:, fine] @ windows.widening) / 3
    np.testing.assert_allclose(levels.curves[:, 0], blend, atol=1e-5)
    centred = pooled - pooled[:, fine].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(changes.curves[:, 0], centred, atol=1e-5)


def test_standardising_removes_each_condition_s_evoked_response_and_variance(rng):
    recording = trials(rng, counts=(150, 150))
    design = build_design(recording, "condition")
    y = recording.y.copy()
    y[:150] = y[:150] * [5, 1, 0.1] + 20 * rng.normal(size=y.shape[1:])
    changed = type(recording)(y, conditions=recording.conditions)
    np.testing.assert_allclose(
        standardise(changed, design).values, standardise(recording, design).values, atol=1e-4
    )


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
