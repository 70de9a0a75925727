from functools import partial

import numpy as np
import pandas as pd
import pytest

import stancorr as sc

QUICK = {"chains": 1, "tune": 50, "draws": 100, "cores": 1, "progress": False}
plain = partial(sc.DynamicModel, mean=0, sd=1)
pytestmark = pytest.mark.filterwarnings("ignore:In . of . splits a fit has not converged")


@pytest.fixture(scope="module")
def unequal_trials():
    """Each trial has its own correlation, which the unweighted likelihood cannot know."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((25, 200, 2))
    rho = rng.uniform(-0.9, 0.9, (25, 1))
    y[..., 1] = rho * y[..., 0] + np.sqrt(1 - rho**2) * y[..., 1]
    return y


def test_the_check_fails_without_the_weight_and_passes_with_it(unequal_trials):
    options = {"seed": 1, "splits": 8, **QUICK}
    without = sc.split_half(unequal_trials, model=partial(plain, weight=None), **options)
    assert without.cells > 0.1 and without.pairs > 0.15 and not without.passed
    assert "FAILED" in repr(without) and "too narrow" in repr(without)

    weighted = sc.split_half(unequal_trials, model=plain, **options)
    assert weighted.passed
    assert "passed: 8 random splits into two groups of 12 trials" in repr(weighted)
    assert all(len(set(split.ravel())) == 24 for split in weighted.halves)
    assert len({split.tobytes() for split in weighted.halves}) == 8


def test_short_chains_are_reported_once(unequal_trials):
    with pytest.warns(sc.ConvergenceWarning, match="In 2 of 2 splits") as caught:
        check = sc.split_half(unequal_trials, seed=1, splits=2, model=plain, **QUICK)
    assert len(caught) == 1
    assert "has not converged" in repr(check)


def test_ctrl_c_keeps_the_finished_splits(unequal_trials):
    built = []

    def interrupted(half):
        built.append(half)
        if len(built) == 4:
            raise KeyboardInterrupt
        return plain(half)

    options = {"seed": 3, "trials": 5, **QUICK}
    with pytest.warns(UserWarning, match="Interrupted after 1 of 5 splits"):
        cut = sc.split_half(unequal_trials, splits=5, model=interrupted, **options)
    whole = sc.split_half(unequal_trials, splits=1, model=plain, **options)
    pd.testing.assert_frame_equal(cut.table, whole.table)
    np.testing.assert_array_equal(built[1].y, unequal_trials[cut.halves[0, 1]])
    assert "nan" not in repr(cut)


def test_bad_input_is_refused_with_its_fix(unequal_trials):
    with pytest.raises(ValueError, match="single series"):
        sc.split_half(unequal_trials[0])
    with pytest.raises(ValueError, match="trials=12 or fewer"):
        sc.split_half(unequal_trials, trials=13)
    with pytest.raises(ValueError, match=r"select\(condition='a'\)"):
        sc.split_half(sc.Recording(unequal_trials, conditions=["a"] * 12 + ["b"] * 13))
    with pytest.raises(ValueError, match="splits"):
        sc.split_half(unequal_trials, splits=0)
    with pytest.raises(TypeError, match="lambda half"):
        sc.split_half(unequal_trials, model=plain(unequal_trials))
