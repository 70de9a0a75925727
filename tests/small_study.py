"""Small recordings with subjects, and exact draws from an adaptive model's priors."""

import numpy as np

import stancorr as sc


def recording(seed=0, *, subjects=3, trials=4, times=6, channels=2, lacking=False):
    """White noise. With ``lacking``, the first subject has only one of the two conditions."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), trials)
    condition = np.resize(["go", "stop"], len(subject))
    if lacking:
        condition[:trials] = "go"
    metadata = {
        "subject": [f"s{number}" for number in subject],
        "age": rng.uniform(20, 60, subjects)[subject],
        "speed": rng.standard_normal(len(subject)),
    }
    y = rng.standard_normal((len(subject), times, channels))
    return sc.Recording(y, np.arange(times) / times, conditions=condition, metadata=metadata)


def job_of(model):
    return model._model.core.job()


def draw_hyper(priors, rng):
    return priors.at(rng.standard_normal(len(priors.location)))
