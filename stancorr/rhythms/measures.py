"""The measures of coupling that follow from a coherency c = E[a conj(b)] / (sd(a) sd(b)).

A sign is positive when ``a`` leads. The phase-locking value and the two phase-lag indices are
those of complex normal signals.
"""

from collections.abc import Callable

import numpy as np


def coherency(z: np.ndarray) -> np.ndarray:
    """Across the first axis of z, (samples, ..., channels): c[..., a, b], from complete pairs."""
    values = np.moveaxis(np.nan_to_num(z), 0, -1)
    seen = np.moveaxis(~np.isnan(z), 0, -1).astype(float)
    power = np.abs(values) ** 2 @ seen.mT
    with np.errstate(invalid="ignore"):
        return values @ values.conj().mT / np.sqrt(power * power.mT)


def lagged(c: np.ndarray) -> np.ndarray:
    """Im c / √(1 − (Re c)²). No real mixing of two sources changes its size."""
    return np.clip(c.imag / np.sqrt(np.maximum(1 - c.real**2, 1e-300)), -1, 1)


def unsigned(c: np.ndarray) -> np.ndarray:
    return np.abs(lagged(c))


def wpli(c: np.ndarray) -> np.ndarray:
    """E[Im x] / E|Im x| for x = a conj(b): the weighted phase-lag index, with its sign."""
    return 2 * lagged(c) / (1 + lagged(c) ** 2)


def plv(c: np.ndarray) -> np.ndarray:
    """|E[x / |x|]| for x = a conj(b): the phase-locking value."""
    from scipy.special import hyp2f1

    size = np.minimum(np.abs(c), 1)
    return np.minimum(np.pi / 4 * size * hyp2f1(0.5, 0.5, 2, size**2), 1)


FORMULAS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "correlation": np.real,
    "lagged": lagged,
    "unsigned": unsigned,
    "imaginary": np.imag,
    "coherence": np.abs,
    "phase": np.angle,
    "plv": plv,
    "pli": lagged,  # E[sign Im x] is the lagged coherence
    "wpli": wpli,
}
# These change sign when a and b are swapped.
DIRECTED = ("lagged", "imaginary", "phase", "pli", "wpli")
MEASURES = (*FORMULAS, "envelope")
