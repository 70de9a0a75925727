import numpy as np
import pandas as pd
import pytest

from stancorr import Recording

Y = np.random.default_rng(0).normal(size=(4, 100, 3))
TIMES = np.arange(100) / 100
FRAME = pd.DataFrame({"subject": list("aabb"), "age": [20, 20, 31.5, 31.5]}, index=[7, 5, 3, 1])


def test_metadata_travel_with_the_trials():
    recording = Recording(Y, TIMES, None, ["go", "stop"] * 2, metadata=FRAME)
    prepared = recording.bandpass((8, 13)).decimate(2).window(0.1, 0.8).select(channels=[1, 0])
    pd.testing.assert_frame_equal(prepared.metadata, FRAME.reset_index(drop=True))
    assert recording.select(trials=[3, 0]).metadata.to_dict("index") == {
        0: {"subject": "b", "age": 31.5},
        1: {"subject": "a", "age": 20},
    }
    assert recording.by_condition()["stop"].metadata.subject.tolist() == ["a", "b"]
    assert "metadata: 'subject', 'age'" in repr(recording)
    assert Recording(Y).metadata is None


def test_metadata_are_a_copy_and_line_up_by_position():
    frame = FRAME.copy()
    recording = Recording(Y, metadata=frame)
    frame.loc[7, "age"] = 0
    assert recording.metadata.age[0] == 20
    columns = Recording(Y, metadata={"age": FRAME.age, "site": "A"}).metadata
    assert columns.to_dict("list") == {"age": [20, 20, 31.5, 31.5], "site": ["A"] * 4}
    assert list(Recording(Y, metadata=FRAME.set_index("subject")).metadata) == ["subject", "age"]


def test_a_condition_column_gives_the_conditions():
    recording = Recording(Y, metadata={"condition": [1, 2, 1, 2]})
    assert recording.conditions.tolist() == ["1", "2", "1", "2"]
    with pytest.raises(ValueError, match="rename that column"):
        Recording(Y, conditions=list("abab"), metadata=recording.metadata)


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        (FRAME[:2], "2 rows, but y has 4 trials"),
        ({"age": [1, 2]}, "each of the 4 trials"),
        ([1, 2, 3, 4], "must be a DataFrame"),
        (FRAME[["age", "age"]], "'age' is repeated"),
        ({"condition": ["a", None, "b", "b"]}, "empty for trial 1"),
    ],
)
def test_bad_metadata(metadata, message):
    with pytest.raises(ValueError, match=message):
        Recording(Y, metadata=metadata)
