"""Trials that overlap or drift."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import stancorr as sc
from benchmarks import nulls

pytestmark = pytest.mark.filterwarnings("error")


def method(recording, formula="condition", **options):
    return sc.detect(recording, formula, permutations=100, seed=1, **options).methods


@pytest.mark.parametrize("case", [name for name in nulls.DEPENDENT if "independent" not in name])
def test_dependent_trials_in_blocks_are_taken_together(case):
    recording, _ = nulls.DEPENDENT[case](np.random.default_rng(0))
    with pytest.warns(UserWarning, match="overlap.*not independent") as caught:
        found = method(recording)
    assert caught[0].filename == __file__ and "runs of about" in found["condition"]
    length = int(str(caught[0].message).split("together=")[1].split()[0])
    assert method(recording, together=length) == found
    assert method(recording, together=1)["condition"].endswith(f" of {len(recording.y)} trials")


def test_labels_in_a_random_order_need_no_allowance():
    rng = np.random.default_rng(0)
    recording, _ = nulls.drift((30, 30), 100, 0.7, rng)
    shuffled = replace(recording, conditions=rng.permutation(recording.conditions))
    assert method(shuffled)["condition"].endswith("of 60 trials")


def test_the_order_is_the_recorded_one_and_not_that_of_the_rows():
    rng = np.random.default_rng(0)
    recording, _ = nulls.overlapping(40, 50, True, rng)
    with pytest.warns(UserWarning, match="successive trials overlap"):
        method(recording.select(trials=rng.permutation(80)))


def test_an_effect_is_still_found_in_two_drifting_blocks_and_for_a_number():
    recording, _ = nulls.drift((30, 30), 100, 0.7, np.random.default_rng(0))
    y = recording.y.copy()
    y[:30, :, 1] += 0.4 * y[:30, :, 0]
    recording = replace(recording, y=y, metadata={"minute": np.arange(60.0)})
    for formula, sign in (("condition", 1), ("minute", -1)):
        with pytest.warns(UserWarning, match="runs of about"):
            row = sc.detect(recording, formula, permutations=500, seed=1).table.iloc[0]
        assert row.p_familywise <= 0.02 and sign * row.effect > 0


def test_blocks_too_short_to_cut_get_a_warning():
    recording, _ = nulls.overlapping(8, 10, True, np.random.default_rng(0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        method(recording)
    assert "too few to take together" in str(caught[0].message)
