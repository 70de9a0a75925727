import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(1000) / 100
EVENTS = pd.DataFrame(
    {"onset": [1.004, 4.996, 3], "trial_type": ["go", "go", "stop"], "rt": [1, 3, 2]}
)
# Each value is its own time, so a trial shows where it was cut.
CLOCK = sc.Recording(np.c_[TIMES, -TIMES], TIMES, metadata={"subject": ["a"]}, events=EVENTS)


def centres(recording):
    return recording.window(0, 0).y[:, 0, 0].tolist()


def test_trials_are_cut_at_the_nearest_sample_and_keep_their_facts():
    trials = CLOCK.epochs(-0.1, 0.2)
    assert_allclose(trials.y[..., 0], np.add.outer([1, 3, 5], np.arange(-10, 21) / 100))
    assert trials.conditions.tolist() == ["go", "stop", "go"]
    assert trials.metadata.to_dict("list") == {"subject": ["a"] * 3, "rt": [1, 2, 3]}
    assert trials.events is None


def test_ways_to_give_events(tmp_path):
    EVENTS.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    for events in ("go", ["GO"], [1, 5], {"cue": [5, 1]}, EVENTS[:2], {"go": "cue"}):
        assert centres(CLOCK.epochs(0, 1, events)) == [1, 5]
    assert centres(CLOCK.epochs(0, 1, str(tmp_path / "events.tsv"))) == [1, 3, 5]
    trigger = 7 * ((TIMES >= 2) & (TIMES < 2.1)) + (TIMES == 6)
    coded = sc.Recording(np.c_[TIMES, trigger], TIMES, ["a", "STI"]).epochs(0, 1, "STI")
    assert (centres(coded), coded.conditions.tolist(), coded.channels) == (
        [2, 6],
        ["7", "1"],
        ("a",),
    )


def test_events_travel_and_stay_with_their_subject():
    short = sc.Recording(CLOCK.y[:, :400] + 100, TIMES[:400], events={"time": [2, 3.9]})
    both = sc.read([CLOCK, short]).select(trials=[1, 0]).window(1.5)
    with pytest.warns(UserWarning, match="2 of 5 events"):
        assert centres(both.epochs(0, 0.5)) == [102, 3, 5]


def test_a_gap_in_the_clock_is_missing():
    keep = (TIMES < 3.05) | (TIMES > 3.1)
    trial = sc.Recording(CLOCK.y[:, keep], TIMES[keep]).epochs(0, 0.12, [3]).y[0, :, 0]
    assert_allclose(trial, np.where(keep, TIMES, np.nan)[300:313])


def test_dated_events():
    days = pd.date_range("2024-01-01", periods=30)
    recording = sc.Recording(CLOCK.y[:, :30], days)
    assert centres(recording.epochs(-2, 2, [days[10], days[20]])) == [0.1, 0.2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0), "start before it stops"),
        ((-200, 500), "same unit"),
        ((0, 1, "left"), "no event 'left'; the events are 'go', 'stop'"),
        ((0, 1, np.ones((4, 3))), "mne.Epochs"),
        ((0, 1, "ch0"), "no trigger"),
        ((0, 1, pd.DataFrame({"when": [1]})), "column 'time' or 'onset'"),
        ((0, 1, []), "no events"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        CLOCK.epochs(*arguments)


def test_returns():
    prices = sc.Recording([[100, 1], [110, np.nan], [99, 2]], [1, 2, 4])
    assert_allclose(prices.returns("simple").y[0], [[0.1, np.nan], [-0.1, np.nan]])
    assert_allclose(prices.returns().y[0, :, 0], np.log([1.1, 0.9]))
    assert_array_equal(prices.returns().times, [2, 4])
    assert_allclose(CLOCK.returns("difference").y[0, 0], [0.01, -0.01])
    with pytest.raises(ValueError, match="'ch0' is 0 at 0"):
        CLOCK.returns()


def test_a_recording_shows_what_a_band_meant_and_escapes_its_names():
    assert "filtered to 4 to 12 Hz (theta)" in repr(CLOCK.bandpass("theta").epochs(0, 1))
    page = sc.Recording(CLOCK.y, channels=["<b>", "$x$"])._repr_html_()
    assert "&lt;b&gt;" in page and "$x$" not in page
