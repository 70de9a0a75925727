"""Several frequency bands side by side: a figure, and mne-connectivity's containers."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stancorr.inputs.names import label, listing
from stancorr.quantities import Quantity
from stancorr.types import Array

from .comparison import Comparison
from .curves import Curves, clearest
from .fit import Fit
from .pairs import choose, sides

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Fit | Comparison | Sequence[Fit | Comparison] | Mapping[Any, Fit | Comparison]
_PAIRS = 6


class _Means(NamedTuple):
    """One band's posterior means (time, pair), for each cell by its title."""

    band: tuple[float, float]
    quantity: Quantity
    like: Curves
    cells: dict[str, Array]
    channels: tuple[str, ...]


def plot_bands(
    results: Results, measure: str | None = None, *, pairs: Sequence[tuple[str, str]] | None = None
) -> "Figure":
    """Posterior means as colours over frequency and time, in a row of panels for each pair.

    Parameters
    ----------
    results
        A fit or a contrast for each band, in a list or in a dict such as `sample_many` returns.
    measure
        One of the fits' `measures`. A contrast has its own.
    pairs
        By default all pairs, or of more than six, those that stand out most in the first band.
    """
    from stancorr.plots.rhythms import bands

    found = _means(results, measure, pairs, {})
    first, chosen, title = found[0], np.arange(len(found[0].like.labels)), "Posterior means"
    if pairs is None and len(chosen) > _PAIRS:
        chosen, note = clearest([first.like], _PAIRS)
        title += f": {note} at {first.band[0]:g} to {first.band[1]:g} Hz"
    strips = [
        (each.band, each.like.times, np.array([*each.cells.values()])[..., chosen])
        for each in found
    ]
    labels = first.like.pick(chosen).labels
    return bands(strips, labels, list(first.cells), first.quantity, title)


def to_mne_connectivity(
    results: Results,
    measure: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
) -> Any:
    """Posterior means as a ``SpectroTemporalConnectivity``: pairs × frequencies × times.

    A pair's seed is ``a`` and its target ``b``, and a band's frequency is its centre. The times are
    those of the band with the most; another band is interpolated, and NaN outside its own times.
    Steady results give a ``SpectralConnectivity``.

    Parameters
    ----------
    results, measure, pairs
        As for `plot_bands`, but the default is all pairs.
    at
        For a study's fit, the level of each factor, like ``{"condition": "go"}``.
    """
    try:
        import mne_connectivity
    except ImportError:
        raise ImportError(
            "This export needs another package: pip install mne-connectivity"
        ) from None
    found = _means(results, measure, pairs, at or {})
    first, channels = found[0], found[0].channels
    if len(first.cells) > 1:
        raise ValueError(
            f"A container holds one cell, but the fit has {listing(list(first.cells))}. Choose "
            f"one, like at={dict(first.like.tags)}, or export a contrast."
        )
    common = {
        "freqs": [sum(each.band) / 2 for each in found],
        "n_nodes": len(channels),
        "names": list(channels),
        "indices": sides(first.like.labels, channels),
        "method": first.quantity.name,
    }
    if first.like.times is None:
        means = np.array([values[0] for each in found for values in each.cells.values()])
        return mne_connectivity.SpectralConnectivity(means.T, **common)
    times = max((np.asarray(each.like.times) for each in found), key=len)
    if times.dtype.kind == "M":
        raise ValueError("mne-connectivity takes times in seconds, but these are dates.")
    data = np.array([_resampled(each, times) for each in found]).swapaxes(0, 1)
    return mne_connectivity.SpectroTemporalConnectivity(data, times=times, **common)


def _resampled(found: _Means, times: Array) -> Array:
    (values,), quantity = found.cells.values(), found.quantity
    if quantity.circular:
        values = np.unwrap(values, period=quantity.span, axis=0)
    own = np.asarray(found.like.times)
    result = np.array([np.interp(times, own, curve, np.nan, np.nan) for curve in values.T])
    return quantity.gathered(result[None], 0)[0]


def _means(
    results: Results,
    measure: str | None,
    pairs: Sequence[tuple[str, str]] | None,
    at: Mapping[str, Any],
) -> list[_Means]:
    """From the lowest band to the highest."""
    given = list(results.values()) if isinstance(results, Mapping) else results
    given = given if isinstance(given, Sequence) else [given]
    if not given or not all(isinstance(each, Fit | Comparison) for each in given):
        raise TypeError("results must be a fit or a contrast, or a list or dict of them.")
    found = sorted((_of_one(each, measure, pairs, at) for each in given), key=lambda x: x.band)
    forms = {
        (each.quantity.name, *each.like.labels, *each.cells, each.like.times is None)
        for each in found
    }
    if len(forms) > 1 or len({each.band for each in found}) < len(found):
        raise ValueError(
            "The results must be of different bands, and otherwise alike: the same measure, "
            "channels in the same order, and the same conditions."
        )
    return found


def _of_one(
    result: Fit | Comparison,
    measure: str | None,
    pairs: Sequence[tuple[str, str]] | None,
    at: Mapping[str, Any],
) -> _Means:
    fit = result.fits[0] if isinstance(result, Comparison) else result
    if not (band := fit.settings.get("frequencies")):
        raise ValueError("A result is of no band. Build its model with frequencies=(8, 13), say.")
    if isinstance(result, Comparison):
        if measure not in (None, result._quantity.name):
            raise ValueError(f"A contrast is of {result._quantity.name!r}, so leave measure unset.")
        side, mean = result._sides[0], result._pointwise.mean
        # Two stand-in draws, with the mean and about the sd of the difference.
        half = (result._pointwise.upper - result._pointwise.lower) / 4
        draws = np.array([[mean - half, mean + half]])
        whole = Curves.stored(draws, side.times, side.labels, quantity=side.quantity.difference())
        cells = {" minus ".join(result.names): choose(whole, fit.channels, None, pairs, None)}
    else:
        wanted = {(name, label(level)) for name, level in at.items()}
        cells = {
            ", ".join(map(str, curves.tags.values())): curves
            for curves in fit._chosen(measure, pairs=pairs)
            if wanted <= {(name, label(level)) for name, level in curves.tags.items()}
        }
        if not cells:
            raise ValueError(f"No cell has {dict(at)}. The factors: {fit.settings.get('factors')}.")
    like = next(iter(cells.values()))
    if like.quantity.of == "channels":
        raise ValueError(f"The {like.quantity.title} belongs to channels, and this needs pairs.")
    means = {title: curves.mean() for title, curves in cells.items()}
    return _Means(tuple(band), like.quantity, like, means, fit.channels)
