import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import stancorr as sc
from stancorr.inputs.reading import as_recording

pytestmark = pytest.mark.filterwarnings("error")
Y = np.random.default_rng(0).normal(size=(4, 30, 3))
NAMES = ["Fz", "Cz", "Pz"]


def write(path, y, names=NAMES):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(y, columns=names).to_csv(path, sep="\t", index=False)


def test_a_bids_folder(tmp_path):
    for y, (subject, task) in zip(
        Y, [(s, t) for s in ("2", "10") for t in ("nback", "rest")], strict=True
    ):
        folder = tmp_path / f"sub-{subject}" / "ses-a" / "func"
        write(folder / f"sub-{subject}_ses-a_task-{task}_timeseries.tsv", y)
        (folder / f"sub-{subject}_ses-a_task-{task}_events.tsv").write_text("onset\n1\n")
        (folder / f"sub-{subject}_ses-a_task-{task}_timeseries.json").write_text("{}")
    write(tmp_path / "derivatives" / "sub-2" / "sub-2_other.tsv", Y[0])
    (tmp_path / "README.txt").write_text("A study")
    people = "participant_id\tgroup\tage\nsub-10\tpatient\tn/a\nsub-2\t=control\t30\nsub-3\tx\t1\n"
    (tmp_path / "participants.tsv").write_text(people)
    recording = sc.read(tmp_path)
    assert_array_equal(recording.y, Y)
    assert recording.conditions.tolist() == ["nback", "rest"] * 2
    assert recording.metadata.iloc[1].to_dict() == {
        **{"subject": "sub-2", "session": "a", "task": "rest", "group": "=control", "age": 30}
    }
    assert recording.metadata.age.isna().tolist() == [False, False, True, True]

    (tmp_path / "participants.tsv").write_text("id,group\n02,control\n")
    with pytest.warns(UserWarning, match="no row for 'sub-10'"):
        assert sc.read(tmp_path).metadata.group[0] == "control"
    (tmp_path / "participants.tsv").write_text("id,group\n2,control\nsub-2,patient\n")
    with pytest.raises(ValueError, match="two rows for '2'"):
        sc.read(tmp_path)


def test_files_are_named_after_what_tells_them_apart(tmp_path):
    write(tmp_path / "ann" / "data.tsv", Y[0])
    write(tmp_path / "bob" / "data.tsv", Y[1, :20, ::-1], ["PZ", "CZ", "FZ"])
    recording = sc.read(tmp_path / "*" / "data.tsv")
    assert recording.metadata.subject.tolist() == ["ann", "bob"]
    assert_array_equal(recording.y[1, :20], Y[1, :20])
    assert np.isnan(recording.y[1, 20:]).all()
    with pytest.raises(ValueError, match="holds no recording"):
        sc.read(tmp_path)
    with pytest.raises(ValueError, match="given twice"):
        sc.read([tmp_path / "ann", tmp_path / "ann" / "data.tsv"])


def test_channels_that_some_lack(tmp_path):
    write(tmp_path / "a.tsv", Y[0])
    write(tmp_path / "b.tsv", Y[1], ["Oz", "Pz", "Cz"])
    with pytest.warns(UserWarning, match=r"'Oz', 'Fz' is not in every|'Fz', 'Oz' is not in every"):
        assert_array_equal(sc.read(tmp_path).y[1], Y[1][:, [2, 1]])
    with pytest.raises(ValueError, match=r"b\.tsv: there is no channel 'Fz'"):
        sc.read(tmp_path, channels=["Fz", "Cz"])
    write(tmp_path / "b.tsv", Y[1], list("xyz"))
    with pytest.raises(ValueError, match="same names"):
        sc.read(tmp_path)


def test_times_are_matched_or_refused():
    def part(start, rate, **more):
        return sc.Recording(Y[0], (start + np.arange(30)) / rate, NAMES, **more)

    joined = sc.read([part(0, 10), part(-5, 10)])
    assert joined.y.shape == (2, 35, 3) and joined.metadata.subject.tolist() == [1, 2]
    assert_array_equal(joined.window(0).y[0], Y[0])
    with pytest.warns(UserWarning, match="share no times"):
        assert sc.read([part(0, 10), part(100, 10)]).y.shape == (2, 30, 3)
    with pytest.raises(ValueError, match="one rate"):
        sc.read([part(0, 10), part(0, 20)])
    with pytest.raises(ValueError, match="item 0 of the list' has no conditions"):
        sc.read([part(0, 10), part(0, 10, conditions=["go"])])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.permutations([*NAMES, "time"]), min_size=4, max_size=4))
def test_the_order_of_each_frames_columns_is_immaterial(orders):
    frames = [
        pd.DataFrame(y, range(30 * n, 30 * n + 30), NAMES).assign(time=np.arange(30) / 8)[order]
        for n, (y, order) in enumerate(zip(Y, orders, strict=True))
    ]
    recording = as_recording(frames)
    assert_array_equal(recording.select(channels=NAMES).y, Y)
    assert recording.times[1] == 0.125 and recording.metadata is None
