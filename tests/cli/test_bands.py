"""The command, for the coupling of a rhythm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stancorr as sc
from stancorr.cli import analysis
from stancorr.cli.command import main

QUICK = ["--seed", "1", "--chains", "1", "--tune", "40", "--draws", "40", "--cores", "1"]


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_delay_is_tested_fitted_and_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(analysis, "_forecast", lambda *_: "")
    first, own = np.random.default_rng(1).normal(size=(2, 24, 122))
    y = np.stack([first[:, :-2], 0.5 * own[:, 2:]], axis=-1)
    y[:12, :, 1] += first[:12, 2:]
    y[12:, :, 1] += first[12:, :-2]
    np.savez("two.npz", y=y, times=np.arange(120) / 100, conditions=np.repeat(["go", "stop"], 12))
    assert main(["fit", "two.npz", "--frequencies", "8-13", "--measure", "delay", *QUICK]) == 0

    table = pd.read_csv("results/coupling.csv")
    assert_allclose(table.groupby("condition")["mean"].mean(), [0.02, 0], atol=0.004)
    assert_allclose(
        sc.load("results/fit-go.nc").coupling()["mean"], table["mean"][: len(table) // 2], rtol=1e-4
    )
    assert pd.read_csv("results/detection.csv")["p"].item() < 0.01
    assert "<h1>Delay" in (tmp_path / "results" / "report.html").read_text()
    assert (tmp_path / "results" / "coupling-go.png").exists()
    assert main(["fit", "two.npz", "--measure", "lagged"]) == 1
