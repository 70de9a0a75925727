import errno
import json
import shlex
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stancorr as sc
from stancorr.cli import analysis
from stancorr.cli.command import main

FILES = Path(__file__).parents[1] / "inputs" / "files"
QUICK = ["--seed", "1", "--chains", "2", "--tune", "30", "--draws", "30", "--cores", "1"]
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stancorr.cli.analysis._forecast", lambda *_: "")  # It builds samplers.


@pytest.fixture
def prepared(monkeypatch):
    """The recording that the command would fit."""
    found, prepare = [], analysis.prepare
    monkeypatch.setattr(analysis, "prepare", lambda o: found.append(prepare(o)) or found[-1])

    def run(*arguments):
        assert main(["fit", *map(str, arguments), "--dry-run"]) == 0
        return found[-1][0]

    return run


@pytest.fixture
def study(tmp_path):
    """Eight subjects' EDF files. Fz and Cz correlate at 0.7 in patients and -0.7 in controls."""
    rng, folder = np.random.default_rng(1), tmp_path / "study"
    folder.mkdir()
    people = pd.DataFrame({"participant_id": [f"sub-0{n}" for n in range(8)]})
    people["group"] = ["patient", "<b>control"] * 4
    people["age"] = [31, 45, 52, 28, 39, 39, 60, 47]
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    for name, sign in zip(people.participant_id, [1, -1] * 4, strict=True):
        y = 1e-5 * rng.normal(size=(2, 64 * 22))
        y[1] += sign * y[0]
        raw = mne.io.RawArray(y, mne.create_info(["Fz", "Cz"], 64, "eeg"), verbose="error")
        raw.set_annotations(mne.Annotations(1 + np.arange(20), 0, ["T1", "T2"] * 10))
        mne.export.export_raw(folder / f"{name}_task-grip_eeg.edf", raw, verbose="error")
    return folder


def test_a_folder_is_prepared_as_in_the_library(study, prepared, capsys):
    steps = ["--epoch", "-0.25", "0.5", "--bandpass", "theta", "--decimate", "2", "--pool"]
    recording = prepared(study, *steps, "--events", "T1=fists,T2=feet")
    assert "4 to 12 Hz (theta)" in capsys.readouterr().out
    library = sc.read(study).bandpass("theta").epochs(-0.25, 0.5).decimate(2)
    assert_allclose(recording.y, library.y)
    assert recording.conditions.tolist() == ["fists", "feet"] * 80
    assert recording.metadata.equals(library.metadata) and "group" in recording.metadata
    two = prepared(*sorted(study.glob("*.edf"))[:2], *steps, "--events", "T2")
    assert_allclose(two.y, library.y[1:40:2])
    assert main(["fit", str(study), *steps, "--events", "T1,T3"]) == 1
    assert "no file has the event 'T3'" in capsys.readouterr().err


def test_from_a_folder_of_edf_files_to_a_report_with_a_group_contrast(study, capsys):
    steps = [str(study), "--epoch", "0", "0.25", "--events", "T1=fists,T2=feet", *QUICK]
    assert main(["fit", *steps, "--dry-run"]) == 0
    assert "--formula 'condition + (1 + condition | subject)'" in capsys.readouterr().err
    assert main(["fit", *steps, "--formula", "group + condition + age + (1 | subject)"]) == 0
    assert "subjects" not in capsys.readouterr().err

    report = Path("results/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;control minus patient" in report and "<b>control" not in report
    assert "160 trials from 8 levels of “subject”" in report and "sub-00" not in report
    assert report.count("The fit has not converged") == 1
    differences = pd.read_csv("results/difference.csv").groupby("factor")["mean"].mean()
    assert -1.6 < differences["group"] < -0.9 and abs(differences["condition"]) < 0.15
    p = pd.read_csv("results/detection.csv").set_index("term")["p_familywise"]
    assert p["group"] < 0.05 < p["condition"]
    own = pd.read_csv("results/subjects.csv").groupby("subject")["mean"].mean()
    assert_allclose(own, [0.7, -0.7] * 4, atol=0.15)
    files = json.loads(Path("results/run.json").read_text())["files"]
    assert {"slope.csv", "slope-age.png", "variation.csv"} <= set(files)
    assert "difference-group-b_control-vs-patient.png" in files


def test_events_from_a_trigger_channel_or_a_file(prepared, tmp_path):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 2)), columns=["a", "b"])
    table.assign(code=3 * (table.index % 50 == 10)).to_csv("series.csv", index=False)
    pd.DataFrame({"onset": 0.1 + np.arange(8) / 2}).to_csv("onsets.csv", index=False)
    steps = ["series.csv", "--rate", "100", "--bandpass", "5-30", "--epoch", "0", "0.3"]
    coded = prepared(*steps, "--events", "code")
    assert coded.y.shape == (8, 31, 2)
    assert_array_equal(prepared(*steps, "--events", "onsets.csv", "--channels", "a,b").y, coded.y)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("prices_independent.csv", "--returns"),
        ("blinks.npz", "--drop-trials 2,9,15"),
        ("french_missing_code.csv", "--missing -99.99"),
        ("mne_frame_with_trigger.csv", "--drop-channels STI"),
    ],
)
def test_a_warning_is_given_once_with_a_flag_that_ends_it(prepared, capsys, name, advice):
    prepared(FILES / name, "--pool")
    assert sum(advice in line for line in capsys.readouterr().err.splitlines()) == 1
    prepared(FILES / name, "--pool", *shlex.split(advice))
    assert not capsys.readouterr().err


def test_a_failed_save_exits_with_1_and_is_retried_from_the_checkpoint(
    monkeypatch, capsys, tmp_path
):
    def full(_, path):
        path.write_text("the beginning")
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    arguments = ["fit", str(FILES / "long_by_security_number.csv"), *QUICK]
    arguments += ["--channel-column", "PERMNO", "--channels", "10001,10002"]
    with monkeypatch.context() as patch:
        patch.setattr(sc.Fit, "save", full)
        assert main(arguments) == 1
    assert "No space left on device. Put that right" in capsys.readouterr().err
    assert not list(tmp_path.rglob("fit.nc"))
    assert main(arguments) == 0
    assert "Resuming" in capsys.readouterr().out
    assert json.loads((tmp_path / "results" / "run.json").read_text())["complete"]


def test_offsets_are_named_with_the_flag_that_removes_them(prepared, capsys):
    rng = np.random.default_rng(1)
    np.save("raw.npy", rng.standard_normal((12, 30, 2)) + 3 * rng.standard_normal((12, 1, 2)))
    prepared("raw.npy")
    assert "remove them with --demean" in capsys.readouterr().err
    assert_allclose(prepared("raw.npy", "--demean").y.mean(axis=1), 0, atol=1e-12)
    assert "Offsets" not in capsys.readouterr().err
