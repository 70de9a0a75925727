"""With no effect, `detect` finds one in 5% of runs, to within sampling error."""

from dataclasses import replace

import numpy as np
import pytest
from detection_cases import EVENT, signals, study, trials
from scipy import stats

import stancorr as sc

pytestmark = pytest.mark.validate
RUNS = 1000


def evoked_and_variance(rng):
    recording = trials(rng, counts=(20, 40), rho=0.6)
    y = recording.y.copy()
    y[:20] = y[:20] * (1 + np.outer(EVENT, [2, 0, 1])) + 3 * np.outer(EVENT, [1, 1, -1])
    return replace(recording, y=y)


def gaps(rng):
    recording = trials(rng, rho=0.6)
    y = np.where(rng.random(recording.y.shape) < 0.1, np.nan, recording.y)
    y[:10, 35:] = np.nan
    return replace(recording, y=y)


def confounded(rng):
    labels = np.repeat(["go", "stop"], 20)
    dose = (rng.normal(size=40) + (labels == "go")).round()
    y = signals(rng, np.tanh(0.15 * dose[:, None]), 40)
    return sc.Recording(y, conditions=labels, metadata={"dose": dose})


def volatile(rng):
    return signals(rng, 0.5, 1, 300) * np.exp(np.sin(np.arange(300) / 20))[:, None]


CASES = {
    "few trials": (lambda rng: trials(rng, counts=(6, 6)), "condition * time"),
    "three conditions": (lambda rng: trials(rng, counts=(10, 15, 20)), "condition"),
    "evoked and variance": (evoked_and_variance, "condition * time"),
    "gaps": (gaps, "condition * time"),
    "nuisance": (confounded, "condition + dose"),
    "study": (
        lambda rng: study(rng, spread=0.3),
        "group * condition + age + speed + time + (1 + condition | subject)",
    ),
    "series": (lambda rng: signals(rng, 0.5, 1, 300, memory=0.8), "time"),
    "volatile series": (volatile, "time"),
}


@pytest.mark.parametrize("case", CASES)
def test_false_findings_are_no_more_than_5_percent(case):
    make, formula = CASES[case]
    smallest = []
    for seed in range(RUNS):
        result = sc.detect(
            make(np.random.default_rng([seed, 1])), formula, permutations=100, seed=seed
        )
        smallest.append(result.table.query("term != 'dose'").groupby("term").p_familywise.min())
    found = np.sum(np.array(smallest) <= 0.05, axis=0)
    assert found.max() <= stats.binom.isf(0.001, RUNS, 0.05), found
    assert found.min() > 0  # A test that can find nothing would pass the line above.
