"""Damaged copies of good files give data or a ValueError, and nothing else."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import stancorr as sc

FILES = Path(__file__).parent / "files"
TEXT = sorted(f.name for f in FILES.iterdir() if f.suffix in (".csv", ".tsv", ".txt", ".1D"))
MATLAB = sorted(f.name for f in FILES.iterdir() if f.suffix in (".mat", ".set"))
WORDS = [
    *("", " ", "\n", "\n\n", ",", ";", "\t", '"', "#", "# ", "%", "NA", "inf", "-", "1e999", "\0"),
    *("time", "trial", "date", "subject", "condition", "channel", "value", "index", "year,month"),
    *("2024-13-45", "0001-01-01", "1/2/3", "25:61", "1,5", "9" * 400, "²", "٣", "Total", "3 days"),
]
ODD = [
    *("", "text", 0, -1, 1.5, np.nan, np.inf, 1j, 1e18, [], [1, 2], ["a", "b"], {"x": 1}),
    *(np.ones((2, 2)), np.ones((6, 2, 2, 2)), np.array([1, "a", [1, 2]], dtype=object)),
]
ROUNDS = pytest.mark.parametrize("rounds", [1, pytest.param(20, marks=pytest.mark.validate)])


def outcome(path):
    with warnings.catch_warnings(action="ignore"):
        try:
            return sc.read(path).y.ndim == 3
        except ValueError as error:
            return str(error).startswith(f"{path}: ")


def pick(rng, items):
    return items[rng.integers(len(items))]


@ROUNDS
@pytest.mark.parametrize("name", TEXT)
def test_text(tmp_path, name, rounds):
    rng = np.random.default_rng(list(name.encode()))
    lines = (FILES / name).read_text().splitlines(keepends=True)
    for _ in range(20 * rounds):
        kept = lines[: rng.integers(1, 15)] + lines[len(lines) - rng.integers(20) :]
        parts = re.split(r"([,\t\n ])", "".join(kept))
        for _ in range(rng.integers(1, 6)):
            parts[int(len(parts) * rng.random() ** 3)] = pick(rng, WORDS)
        (tmp_path / name).write_text("".join(parts), encoding="utf-8")
        assert outcome(tmp_path / name), "".join(parts)


@ROUNDS
@pytest.mark.parametrize("name", [*MATLAB, "blinks.npz", "french_zipped.zip"])
def test_bytes(tmp_path, name, rounds):
    rng = np.random.default_rng(list(name.encode()))
    shutil.copy(FILES / "eeglab_two.fdt", tmp_path)
    for _ in range(25 * rounds):
        raw = bytearray((FILES / name).read_bytes())
        for _ in range(rng.integers(1, 4)):
            raw[int(len(raw) * rng.random() ** 2)] = pick(
                rng, [0, 1, 2, 14, 127, 255, rng.integers(256)]
            )
        (tmp_path / name).write_bytes(raw if rng.random() < 0.9 else raw[: rng.integers(len(raw))])
        assert outcome(tmp_path / name)


@ROUNDS
@pytest.mark.parametrize("name", MATLAB)
def test_variables_of_the_wrong_kind(tmp_path, name, rounds):
    rng = np.random.default_rng(list(name.encode()))
    shutil.copy(FILES / "eeglab_two.fdt", tmp_path)
    loaded = loadmat(FILES / name, appendmat=False)
    good = {k: v for k, v in loaded.items() if k[:2] != "__"}
    if "tl" in good:
        good = {field: good["tl"][field][0, 0] for field in good["tl"].dtype.names}
    for _ in range(25 * rounds):
        fields = [*good, "times", "fs", "channels", "conditions", "subject", "T"]
        changes = {pick(rng, fields): pick(rng, ODD) for _ in range(rng.integers(1, 3))}
        savemat(tmp_path / name, good | changes, appendmat=False)
        assert outcome(tmp_path / name), changes
