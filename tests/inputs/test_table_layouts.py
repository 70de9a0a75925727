import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stancorr as sc
from stancorr.inputs.reading import as_recording

pytestmark = pytest.mark.filterwarnings("error")
Y = np.random.default_rng(0).normal(size=(40, 3)).round(3)
PLAIN = pd.DataFrame(Y, columns=["a", "b", "c"])
DATED = PLAIN.set_axis(pd.bdate_range("2024-01-01", periods=40, name="Date"))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "data.txt").write_text(content)
        return sc.read(tmp_path / "data.txt", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("# made by hand\n# rate = 100\n", None),
        ("# two words\n", None),
        ("% rate: 100 Hz\n", None),
        ("#written by a script of ours\n", None),
        ("# a study of ours\n# a b c\n", ("a", "b", "c")),
        ("#a b c\n", ("a", "b", "c")),
        ("# x y z\na b c\n", ("a", "b", "c")),
    ],
)
def test_comments_are_not_names(read, header, names):
    recording = read(header + PLAIN.to_csv(sep=" ", header=False, index=False) + "# the end\n")
    assert recording.channels == (names or ("ch0", "ch1", "ch2"))
    assert_array_equal(recording.y[0], Y)


@pytest.mark.parametrize(
    "second",
    [
        "\nEqual weights\n" + (2 * DATED).to_csv(),
        "\n" + DATED.to_csv(),
        "\nYears\nDate,a,b,c\n2024,1.5,2.5,3.5\n2025,1.5,2.5,3.5\n",
        "\nname,mean,sd,n\na,0.5,1.5,40\nb,0.5,1.5,40\n",
    ],
)
def test_a_second_table_is_left_out(read, second):
    with pytest.warns(UserWarning, match="second table begins in row 43"):
        assert_array_equal(read(DATED.to_csv() + second).y[0], Y)


def test_a_table_may_run_on_under_a_repeated_header(read):
    assert_array_equal(read(DATED[:20].to_csv() + "\n" + DATED[20:].to_csv()).y[0], Y)
    with pytest.warns(UserWarning, match="read as 2 trials"):
        pages = [
            part.reset_index(drop=True).to_csv(index_label="time")
            for part in (PLAIN[:20], PLAIN[20:])
        ]
        assert_array_equal(read("\n".join(pages)).y, Y.reshape(2, 20, 3))


@pytest.mark.parametrize("name", ["Index", "ID", "Frame", "Run", "Epoch", "ROI", "TIME", "COND"])
def test_a_name_alone_never_drops_a_column_in_silence(read, name):
    late = DATED.rename(columns={"a": name})
    late.iloc[:30, 0] = np.nan
    assert read(late.to_csv()).channels == (name, "b", "c")


@pytest.mark.parametrize("name", ["time", "t", "Day"])
def test_a_signal_that_is_named_like_the_time_gets_a_warning(name):
    frame = PLAIN.rename(columns={"a": name})
    with pytest.warns(UserWarning, match="look like a signal's"):
        assert as_recording(frame).channels == ("b", "c")
    assert_array_equal(as_recording(frame, channels=list(frame)).y[0], Y)


@pytest.mark.parametrize("frame", [DATED, PLAIN])
def test_whole_numbers_that_do_not_count_are_no_index(frame):
    levels = frame.assign(Index=(1000 * Y[:, 0]).astype(int))
    with pytest.warns(UserWarning, match="'Index' is left out by its name"):
        assert_array_equal(as_recording(levels).y[0], Y)
    assert as_recording(levels, channels=["Index", "b"]).channels == ("Index", "b")


def test_rows_of_empty_cells_are_missing_samples(read, tmp_path):
    gaps = PLAIN.copy()
    gaps.iloc[[5, 6, 30]] = np.nan
    assert_array_equal(read(gaps.to_csv(index=False)).y[0], gaps)
    gaps.to_excel(tmp_path / "a.xlsx", index=False)
    assert_array_equal(sc.read(tmp_path / "a.xlsx").y[0], gaps)
    assert read(PLAIN.to_csv(index=False) + ",,\n" * 5).y.shape == (1, 40, 3)
    trials = read("trial,a,b\n1,1,2\n,,\n1,3,4\n,,\n2,5,6\n2,7,8\n2,9,1\n")
    assert_array_equal(trials.y[..., 0], [[1, np.nan, 3], [5, 7, 9]])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_header_rows_are_joined(tmp_path, suffix):
    names = pd.MultiIndex.from_product([["left", "right"], ["a", "b", "c"]])
    frame = pd.concat([DATED, -DATED], axis=1).set_axis(names, axis=1)
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path := tmp_path / f"a.{suffix}")
    assert sc.read(path).channels == as_recording(frame).channels
    assert_array_equal(sc.read(path).y[0], frame)


def test_a_long_table_with_several_columns_of_values(read):
    long = (
        DATED.stack()
        .rename_axis(["Date", "gvkey"])
        .to_frame("ret")
        .assign(volume=lambda t: 2 * t.ret)
    )
    with pytest.raises(ValueError, match="'ret', 'volume' could hold the values"):
        read(long.to_csv(), channel="gvkey")
    with pytest.warns(UserWarning, match="'volume' is left out"):
        assert_array_equal(read(long.to_csv(), channel="gvkey", variable="ret").y[0], Y)


def test_columns_with_a_value_for_each_trial_are_metadata(read):
    about = pd.DataFrame(
        {
            "subject": ["01", "01", "02", "02"],
            "group": ["none", "none", "drug", "drug"],
            "age": [31.5, 31.5, np.nan, np.nan],
            "rt": [300, 420, 510, 280],
        }
    )
    table = PLAIN.join(about.loc[about.index.repeat(10)].reset_index(drop=True))
    table = table.assign(trial=np.tile(np.repeat([1, 2], 10), 2), time=np.tile(range(10), 4))
    table = table.sample(frac=1, random_state=0)
    for recording in (
        as_recording(table),
        read(table.to_csv(index=False)),
        read(table.to_csv(index=False, sep=";", decimal=","), channels=list("abc")),
    ):
        assert_allclose(recording.y, Y.reshape(4, 10, 3))
        pd.testing.assert_frame_equal(recording.metadata[list(about)], about)
