"""The data sets of the benchmarks, by name."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import stancorr as sc
from benchmarks.rivals import partial_to_corr
from examples import datasets
from stancorr import simulate

WAVES = ("small", "lfp", "wide")
EEG_CHANNELS = {
    "eeg": ["O1", "PO7", "F3", "F1"],
    "eeg12": ["O1", "PO7", "F3", "F1", "O2", "PO8", "F4", "F2", "C3", "C4", "P3", "P4"],
}


def load_case(name: str, seed: int, eeg: str | None = None) -> Any:
    """A `Simulation` or a `Recording`: either has ``y`` and ``times``."""
    if name in WAVES:
        return simulate.waves(name, seed=seed)
    if name in simulate.cases.STRUCTURES:
        return simulate.structure(name, seed=seed)
    if name in EEG_CHANNELS:
        with np.load(str(eeg)) as file:
            whole = sc.Recording(file["y"], file["times"], file["channels"], file["conditions"])
        control = whole.select(condition="control", channels=EEG_CHANNELS[name])
        return control.select(trials=slice(20))
    if name in ("meg", "meg10"):
        return datasets.meg().select(condition="left", channels=range(4 if name == "meg" else 10))
    if name == "rough":  # The size of lfp, with each pair's coordinate a slow random walk.
        rng = np.random.default_rng(seed)
        z = lfilter([0.05], [1, -0.98], rng.standard_normal((500, 6)), axis=0)[200:]
        return simulate.from_curves(
            np.arange(300), partial_to_corr(np.tanh(z)), trials=20, seed=rng
        )
    if name == "stocks":
        return datasets.stocks()
    return getattr(simulate, name)(seed=seed)


def add_eeg_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--eeg",
        type=lambda text: str(Path(text).resolve()),
        help="an npz of the UCI alcoholism EEG, with arrays y (trials, time, channels), times, "
        "channels and conditions; the EEG cases are skipped without it",
    )


def available(names: Iterable[str], options: argparse.Namespace) -> list[str]:
    names = list(names)
    skipped = [name for name in names if name in EEG_CHANNELS and not options.eeg]
    if skipped and not options.report:
        print(f"Skipping {', '.join(skipped)}: pass --eeg with the EEG's path.", file=sys.stderr)
    return [name for name in names if name not in skipped]
