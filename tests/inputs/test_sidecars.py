"""participants.tsv and events.tsv, as people and spreadsheets save them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error")
Y = np.random.default_rng(0).normal(size=(3, 40, 2))
PEOPLE = "participant_id\tage\tdrug\nsub-1\t31.5\tnone\nsub-2\t44\tlithium\nsub-3\tn/a\tlithium\n"
WORDS = ["", "\n", "\t", ";", '"', "NA", "inf", "1e30", "1e999", "1,234", "9" * 400, "²", "\0"]
WORDS += ["time", "date", "trial", "subject", "condition", "label", "2024-13-45", "sub-1"]
EVENTS = "onset\ttrial_type\trt\n0.5\tgo\t0.41\n1.5\tstop\tn/a\n2.5\tgo\t0.33\n"


@pytest.fixture
def people(tmp_path):
    for number, y in enumerate(Y, 1):
        np.save(tmp_path / f"sub-{number}.npy", y)

    def read(text, encoding="utf-8"):
        (tmp_path / "participants.tsv").write_text(text, encoding=encoding)
        return sc.read(tmp_path).metadata

    return read


@pytest.fixture
def events(tmp_path):
    def read(text):
        (tmp_path / "events.tsv").write_text(text, encoding="utf-8")
        return sc.Recording(Y[0], np.arange(40) / 10).epochs(0, 0.3, tmp_path / "events.tsv")

    return read


SPELLINGS = [
    lambda text: text.replace("\t", ";").replace(".", ","),
    lambda text: "Cohort A\n\n" + text + "Typed from the paper forms\n",
    lambda text: "Who,,Details\n" + text.replace("\t", ","),
    lambda text: text.replace("participant_id", "Participant ID").replace("trial_t", "Trial T"),
    lambda text: text.replace("onset", "ONSET").replace("n/a", "-").replace("\n", " \r\n"),
]


@pytest.mark.parametrize("respell", SPELLINGS)
def test_other_spellings_give_the_same_values(people, events, respell):
    expected = {"age": [31.5, 44, np.nan], "drug": ["none", "lithium", "lithium"]}
    pd.testing.assert_frame_equal(people(respell(PEOPLE))[["age", "drug"]], pd.DataFrame(expected))
    trials = events(respell(EVENTS))
    assert trials.conditions.tolist() == ["go", "stop", "go"]
    np.testing.assert_array_equal(trials.y[:, 0], Y[0, [5, 15, 25]])
    np.testing.assert_array_equal(trials.metadata.rt, [0.41, np.nan, 0.33])


def test_what_was_assumed_is_said(people, events):
    with pytest.warns(UserWarning, match=r"participants.tsv: row 2.*'Lithium' is taken to mean"):
        assert set(people(PEOPLE.replace("none", "Lithium")).drug) == {"lithium"}
    with pytest.warns(UserWarning, match="row 2 is not UTF-8") as caught:
        assert people(PEOPLE.replace("none", "café"), "cp1252").drug[0] == "café"
    assert len(caught) == 1
    with pytest.warns(UserWarning, match=r"row 3, column 'age': '89\+' is not a number.*text"):
        assert people(PEOPLE.replace("44", "89+").replace("n/a", "20")).age[1] == "89+"
    with pytest.warns(UserWarning, match="row 2 has no 'participant_id'"):
        assert people(PEOPLE.replace("drug\n", "drug\n\tyears\t\n")).age[0] == 31.5
    with pytest.warns(UserWarning, match="row 3 has no 'onset'"):
        assert events(EVENTS.replace("1.5", "n/a")).conditions.tolist() == ["go", "go"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EVENTS.replace("1.5", "about 1.5"), "row 3, column 'onset': 'about 1.5' is not a number"),
        (EVENTS.replace("rt", "Onset"), "two columns named 'onset'"),
        (EVENTS.replace("0.33", "0.33\t7"), "row 4 has more cells"),
        ("onset\ttrial_type\n", "no events"),
        ("", "events.tsv: it is empty"),
    ],
)
def test_errors_name_the_place(events, text, message):
    with pytest.raises(ValueError, match=message):
        events(text)


def test_a_damaged_table_gives_data_or_a_value_error(people, events):
    rng, outcomes = np.random.default_rng(1), set()
    for read, text in [(people, PEOPLE), (events, EVENTS)] * 60:
        rows = [line.split("\t") for line in text.splitlines()]
        for row, column in rng.integers([4, 3], size=(rng.integers(1, 4), 2)):
            rows[row][column] = WORDS[rng.integers(len(WORDS))]
        with warnings.catch_warnings(action="ignore"):
            try:
                outcomes.add(type(read("\n".join(map("\t".join, rows)))))
            except ValueError as error:
                outcomes.add(type(error))
    assert outcomes == {pd.DataFrame, sc.Recording, ValueError}


def test_a_spreadsheet_s_error_is_a_missing_number(people):
    with pytest.warns(UserWarning, match="#DIV/0!"):
        np.testing.assert_array_equal(
            people(PEOPLE.replace("44", "#DIV/0!")).age, [31.5, np.nan, np.nan]
        )
