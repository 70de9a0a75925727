"""The examples on real recordings, with short chains. Those that need a download get stand-ins."""

import functools
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from mne.datasets import eegbci

import stancorr as sc

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")


def shortened(sample):
    short = {"chains": 1, "tune": 20, "draws": 20, "cores": 1}
    return functools.wraps(sample)(lambda model, **options: sample(model, **options | short))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script, and return what it printed and the names of the files that it wrote."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    for model in (sc.DynamicModel, sc.StudyModel):
        monkeypatch.setattr(model, "sample", shortened(model.sample))

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out, {file.name for file in Path("output").iterdir()}

    yield script
    plt.close("all")


def test_motor_eeg_from_a_download_or_a_folder(run, tmp_path, monkeypatch):
    rng, times = np.random.default_rng(1), np.arange(160 * 36) / 160
    info = mne.create_info(["C3..", "Cz..", "C4..", "Pz..", "O1.."], 160, "eeg")
    for number in (5, 6, 9, 10, 13, 14):
        y = 1e-5 * rng.normal(size=(5, len(times)))
        y[4] += 2 * y[0] * ((times - 4) % 16 < 4)  # while the fists move
        raw = mne.io.RawArray(y, info, verbose="error")
        raw.set_annotations(mne.Annotations(4 * np.arange(8), 4, ["T0", "T1", "T0", "T2"] * 2))
        mne.export.export_raw(tmp_path / f"S001R{number:02}.edf", raw, verbose="error")
    monkeypatch.setattr(
        eegbci, "load_data", lambda who, runs, **_: [f"S{who:03}R{n:02}.edf" for n in runs]
    )
    printed, written = run("motor_eeg.py")
    assert "fists (12), feet (12)" in printed and written == {"motor_eeg.png", "motor_eeg.html"}
    assert "O1 with C3 is higher in fists" in Path("output/motor_eeg.html").read_text("utf-8")
    load = runpy.run_path(str(EXAMPLES / "motor_eeg.py"))["load"]
    np.testing.assert_array_equal(load(tmp_path).y, load(None).y)


def test_cueing_eeg(run):
    y = np.random.default_rng(1).normal(size=(8 * 12, 60, 2))
    labels = {"conditions": ["left", "right"] * 48, "subject": np.arange(96) // 12}
    np.savez("cueing.npz", y=y, times=np.arange(-20, 40) / 80, **labels)
    printed, written = run("cueing_eeg.py", "cueing.npz", "--subjects", 7)
    assert "84 trials × 30 times" in printed and written == {"cueing_eeg.png", "cueing_eeg.html"}


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("movement", "10 channels"),
        pytest.param("blinks", "eye artefact", marks=pytest.mark.validate),
        pytest.param("fmri", "6 channels", marks=pytest.mark.validate),
        pytest.param("meg_conditions", "left minus right", marks=pytest.mark.validate),
    ],
)
def test_the_examples_whose_data_come_with_a_package(run, name, sentence):
    printed, written = run(f"{name}.py")
    assert sentence in printed and f"{name}.png" in written
