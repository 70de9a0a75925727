"""Recordings with known correlations, for the tests of `detect`."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from stancorr import Recording

LENGTH = 50
TIMES = np.arange(LENGTH) / LENGTH
EVENT = 1.0 * ((TIMES >= 0.4) & (TIMES < 0.7))


def signals(rng, rho, trials, length=LENGTH, memory=0.4):
    """Three autocorrelated channels. The first two correlate at ``rho``: (trial, time)."""
    y = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(trials, 3, length + 50)))
    a, b, c = y[..., 50:].swapaxes(0, 1)
    return np.stack([a, rho * a + np.sqrt(1 - np.square(rho)) * b, c], axis=-1)


def trials(rng, effect=0.0, counts=(20, 20), rho=0.2):
    """Conditions of which the first has ``effect`` added to its correlation during EVENT."""
    labels = np.repeat(["go", "stop", "rest"][: len(counts)], counts)
    y = signals(rng, rho + effect * np.outer(labels == "go", EVENT), len(labels))
    return Recording(y, TIMES, ["x", "y", "z"], labels)


def study(rng, effect=lambda frame: 0 * frame.age, subjects=12, each=8, spread=0.1):
    """Two groups, and two conditions. ``effect`` gives each trial's Fisher z during EVENT."""
    subject = np.repeat(np.arange(subjects), each)
    frame = pd.DataFrame(
        {
            "subject": subject,
            "group": np.where(subject < subjects / 2, "patient", "control"),
            "age": rng.permutation(np.linspace(-1, 1, subjects).round(1))[subject],
            "speed": rng.integers(-1, 2, len(subject)),
            "condition": np.tile(np.resize(["go", "stop"], each), subjects),
        }
    )
    z = rng.normal(0, spread, (subjects, 1))[subject] + np.outer(effect(frame), EVENT)
    return Recording(signals(rng, np.tanh(z), len(frame)), TIMES, ["x", "y", "z"], metadata=frame)
