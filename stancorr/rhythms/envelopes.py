"""Amplitude envelopes, after what channels share at zero lag is taken out.

A source that leaks into two channels makes their envelopes correlate, with no coupling at all.
"""

import numpy as np

from .measures import coherency


def envelopes(z: np.ndarray) -> np.ndarray:
    """The amplitudes of the uncorrelated channels that are nearest to z, (trials, time, channels).

    This is Löwdin's symmetric orthogonalisation, which favours no channel. It is one real matrix
    for all trials and times, so it does not look at their labels. Where one channel is missing,
    all are.
    """
    samples = z.reshape(-1, z.shape[-1])
    samples = samples[~np.isnan(samples).any(axis=1)]
    values, vectors = np.linalg.eigh(np.nan_to_num(coherency(samples).real))
    if values[0] < 1e-10:
        raise ValueError(
            "the envelopes cannot be orthogonalised: a channel is flat, or is a sum of others, as "
            "under an average reference, or the channels are never all present. Drop such a channel"
        )
    sd = np.sqrt(np.mean(np.abs(samples) ** 2, axis=0))
    return np.abs(z / sd @ (vectors / np.sqrt(values)) @ vectors.T) * sd
