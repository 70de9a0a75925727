"""`detect` on the coupling of rhythms."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from scipy.signal import hilbert

import stancorr as sc
from stancorr.rhythms.measures import FORMULAS

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*arbitrary signs")
BAND = (10, 20)
TIMES = np.arange(150) / 50
EVENT = 1.0 * ((TIMES >= 1) & (TIMES < 2))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def coupled(rng, c, counts=(30, 30), **more):
    """White noise in which b has a coherency ``c`` with a, one for each cell."""
    c = np.repeat([np.broadcast_to(each, 150) for each in c], counts, axis=0)
    a, own = hilbert(rng.normal(size=(2, len(c), 150)))
    y = np.stack([a, c * a + np.sqrt(1 - np.abs(c) ** 2) * own], axis=2).real
    labels = np.repeat(np.resize(["go", "stop"], len(counts)), counts)
    return sc.Recording(y, TIMES, ["a", "b"], labels, **more)


def row(recording, measure=None, formula=None, **options):
    options = {"frequencies": BAND, "permutations": 200, "seed": 1} | options
    return sc.detect(recording, formula, measure=measure, **options).table.iloc[0]


@pytest.mark.parametrize(
    "measure", ["correlation", "lagged", "imaginary", "coherence", "phase", "plv", "pli", "wpli"]
)
def test_each_measure_is_found_with_its_own_size_and_sign(rng, measure):
    c = np.array([0.8 * np.exp(1.2j), 0.5 * np.exp(-0.2j)])
    found = row(coupled(rng, c, (20, 60)), measure, steady=True)
    assert found.p == 1 / 200 and (found.a, found.levels) == ("b", "go - stop")
    assert found.effect == pytest.approx(np.subtract(*FORMULAS[measure](c)), abs=0.09)


def test_a_lag_is_found_at_its_time_where_the_correlation_shows_nothing(rng):
    recording = coupled(rng, [0.5j * EVENT, 0])
    found = row(recording)
    assert found.p == 1 / 200 and (found.start, found.end) == pytest.approx((1, 2), abs=0.2)
    assert row(recording, pairs=[("a", "b")]).effect == pytest.approx(-found.effect, abs=0.01)
    assert row(recording, "correlation").p > 0.05


def test_no_mixing_of_the_sources_changes_the_lagged_coherence(rng):
    recording = coupled(rng, [0.6j, 0.6j])
    y = recording.y.copy()
    y[:30] = y[:30] @ [[3, 2], [0.2, 1]]
    mixed = replace(recording, y=y)
    assert row(mixed).p == pytest.approx(row(recording).p, abs=0.03)
    assert row(mixed, "imaginary").p == 1 / 200


def test_few_trials_or_another_phase_are_no_difference_of_coherence(rng):
    for c in ([0, 0], [0.7, 0.7j]):
        p = [row(coupled(rng, c, (8, 40)), "coherence", permutations=40).p for _ in range(5)]
        assert np.median(p) > 0.1


def people(rng, c, counts):
    subject = np.repeat(np.arange(len(counts)) // 2, counts)
    return coupled(
        rng, c, counts, metadata={"subject": subject, "early": subject < len(counts) / 4}
    )


def test_people_whose_signs_differ_need_the_form_without_the_sign(rng):
    study = people(rng, [0.6j, 0.1j, -0.6j, -0.1j] * 5, [6] * 20)
    formula = "condition + (1 | subject)"
    assert row(study, "lagged", formula).p > 0.1
    found = row(study, "lagged", formula, signed=False, steady=True)
    assert found.p <= 0.01 and found.effect == pytest.approx(0.5, abs=0.1)
    assert found.equals(row(study, "unsigned", formula, steady=True))


def test_groups_of_people_with_few_and_many_trials_differ_only_if_their_coherence_does(rng):
    counts, formula = [4] * 12 + [12] * 12, "early + (1 | subject)"
    phases = np.exp(1j * rng.uniform(0, 6, 12)).repeat(2)
    assert row(people(rng, 0.1 * phases, counts), "coherence", formula).p > 0.05
    c = np.repeat([0.5, 0.1], 12) * phases
    assert row(people(rng, c, counts), "coherence", formula).p <= 0.01


@pytest.mark.parametrize("measure", ["lagged", "coherence"])
@pytest.mark.parametrize("series", [False, True])
def test_a_change_of_coupling_in_time_is_found(rng, measure, series):
    recording = coupled(rng, [0.8j * EVENT, 0.8j * EVENT], (10, 10))
    if series:  # The trials' first seconds, then their second ones, then their third.
        y = recording.y.reshape(20, 3, 50, 2).swapaxes(0, 1).reshape(-1, 2)
        recording = sc.Recording(y, np.arange(3000) / 50)
    found = row(recording, measure, "time", permutations=100)
    third = 20 if series else 1
    assert found.p == 0.01 and 0.4 < found.effect < 0.9
    assert 0.8 * third < found.start < found.end < 2.2 * third


def test_envelopes_that_rise_and_fall_together_are_found(rng):
    recording = coupled(rng, [0, 0])
    gains = np.exp(0.7 * np.sin(5 * TIMES[:, None] + rng.uniform(0, 6.3, (60, 1, 2))))
    gains[:30, :, 1] = gains[:30, :, 0]
    found = row(replace(recording, y=recording.y * gains), "envelope")
    assert found.p == 1 / 200 and found.effect > 0.2


def test_named_bands_are_corrected_for_together(rng):
    recording = coupled(rng, [0.5j, 0])
    lagging = recording.bandpass((12, 24)).y + coupled(rng, [0, 0]).bandpass((1, 9)).y
    bands = {"theta": (4, 8), "beta": (14, 22), "again": (4, 7.5)}
    result = sc.detect(replace(recording, y=lagging), frequencies=bands, permutations=200, seed=1)
    rows = result.table.set_index("band")
    assert list(rows.index[rows.p_familywise <= 0.01]) == ["beta"]
    assert rows.p_familywise.drop("beta").min() > rows.p.drop("beta").min()
    assert "measure: lagged" in repr(result) and list(result.networks().band) == ["beta"]
    figure = result.plot()
    figure.savefig(BytesIO())
    assert figure.axes[2].get_title() == "condition, beta: 1 of 1 pairs"


@pytest.mark.parametrize("measure", ["lagged", "imaginary", "coherence", "plv", "pli", "wpli"])
def test_gaps_and_copies_give_no_finding(rng, measure):
    recording = coupled(rng, [0.3j, 0.3j], (10, 10))
    y = np.concatenate([recording.y, 2 * recording.y[..., :1]], axis=2)
    y[::3, 40:70, 1] = y[1] = np.nan
    recording = sc.Recording(y, TIMES, list("abc"), recording.conditions)
    p = sc.detect(recording, frequencies=BAND, measure=measure, permutations=100, seed=1).table.p
    assert p[1] == 1 and p[0] == pytest.approx(p[2], abs=0.02) and 0.01 < p[0] < 1


def test_a_measure_with_a_direction_has_no_mean_within_a_set(rng):
    with pytest.raises(ValueError, match="takes two sets"):
        row(coupled(rng, [0, 0]), sets={"both": ["a", "b"]})
