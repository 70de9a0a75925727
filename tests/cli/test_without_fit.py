"""The command's test, with no fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stancorr as sc
from stancorr.cli.command import main

QUICK = ["fit", "data.npz", "--no-fit", "--seed", "1", "--permutations", "200"]


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = np.random.default_rng(0).normal(size=(24, 100, 4))
    y[::2, :, 1] += y[::2, :, 0]
    arrays = {
        "times": np.arange(100) / 50,
        "channels": list("abcd"),
        "conditions": ["go", "no"] * 12,
    }
    np.savez("data.npz", y=y, **arrays)
    return sc.Recording(y, **arrays)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--steady --partial --pairs a,b c,d",
            {"steady": True, "partial": True, "pairs": ["ab", "cd"]},
        ),
        (
            "--frequencies 8-20 --measure coherence --sets x=a y=b,c",
            {"frequencies": (8, 20), "measure": "coherence", "sets": {"x": ["a"], "y": ["b", "c"]}},
        ),
    ],
)
def test_the_table_is_that_of_detect(recording, flags, options):
    if "pairs" in options:
        options = options | {"pairs": map(tuple, options["pairs"])}
    assert main([*QUICK, *flags.split(), "--networks"]) == 0
    expected = sc.detect(recording, permutations=200, seed=1, **options).table
    pd.testing.assert_frame_equal(pd.read_csv("results/detection.csv"), expected, check_dtype=False)
    assert pd.read_csv("results/networks.csv").p_network[0] <= 0.05
    files = json.loads(Path("results/run.json").read_text())["files"]
    assert files == ["detection.csv", "detection.png", "networks.csv"]
    assert main(QUICK) == 1  # It would replace them.


def test_mistakes_are_named_and_leave_nothing(capsys):
    assert main([*QUICK, "--measure", "lagged"]) == 1
    assert "--frequencies 8-13" in capsys.readouterr().err and not any(Path("results").iterdir())
    with pytest.raises(SystemExit):
        main(["fit", "data.npz", "--pairs", "a,b"])
    assert "add --no-fit" in capsys.readouterr().err
