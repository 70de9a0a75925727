"""What follows from the correlations of each draw: partial ones, covariances, means, matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from stancorr.types import Array

from .curves import Curves, Label
from .summaries import spans
from .tables import pick_channels, pick_pairs

Sets = Mapping[str, Sequence[str]]
# Inverting a matrix costs about this many products for each of its pairs.
_INVERSION_COST = 4.0


def all_pairs(channels: Sequence[str]) -> list[Label]:
    """In the order of ``numpy.tril_indices``."""
    return [(a, b) for k, a in enumerate(channels) for b in channels[:k]]


def sides(pairs: Sequence[Label], channels: Sequence[str]) -> tuple[Array, Array]:
    """The place among the channels of each pair's first and second channel."""
    place = {name: k for k, name in enumerate(channels)}
    a, b = np.array([(place[a], place[b]) for a, b in pairs]).T
    return a, b


def choose(
    curves: Curves,
    names: Sequence[str],
    channels: Sequence[str] | None,
    pairs: Sequence[tuple[str, str]] | None,
    sets: Sets | None,
) -> Curves:
    """The curves that a user asks for, among those of a fit whose channels are ``names``."""
    if len(curves.labels[0]) == 1:
        if pairs is not None or sets is not None:
            other = "pairs" if sets is None else "sets"
            raise ValueError(
                f"Means and sds belong to single channels: pass channels=, not {other}=."
            )
        return curves.pick(pick_channels(names, channels))
    if sets is not None:
        if channels is not None or pairs is not None:
            raise ValueError("Pass only one of channels, pairs and sets.")
        return _set_means(curves, names, sets)
    if channels is None and pairs is None:
        return curves
    return curves.pick(pick_pairs(curves.labels, names, channels, pairs))


def partial_correlations(corr: Curves, channels: Sequence[str]) -> Curves:
    """-P[a, b] / sqrt(P[a, a] P[b, b]) for every pair, where P is each draw's inverse matrix."""
    reader = partial(_partial, corr, sides(corr.labels, channels), len(channels))
    return corr.derive(reader, all_pairs(channels), cost=_INVERSION_COST, whole_rows=True)


def _partial(
    corr: Curves, held: tuple[Array, Array], size: int, draws: slice, rows: Array, columns: Array
) -> Array:
    corr = replace(corr, draws=corr.draws[draws])
    a, b = (side[columns] for side in np.tril_indices(size, -1))
    result = np.empty((corr.chains, len(corr.draws), len(rows), len(columns)))
    for times in spans(len(rows), corr.chains * size**2):
        for span in spans(len(corr.draws), corr.chains * len(rows[times]) * size**2):
            matrices = _square(corr.fetch(span, rows[times], slice(None)), held, size)
            try:
                precision = np.linalg.inv(matrices)
            except np.linalg.LinAlgError:
                precision = np.full_like(matrices, np.nan)
            diagonal = np.diagonal(precision, axis1=-2, axis2=-1)
            if not (diagonal > 0).all():
                raise ValueError(
                    "Some draws of the correlation matrix are singular, so they have no partial "
                    "correlations. If one channel is a sum of others, as under an average "
                    "reference, fit again without it."
                )
            scale = np.sqrt(diagonal)
            result[:, span, times] = -precision[..., a, b] / (scale[..., a] * scale[..., b])
    return result


def covariances(corr: Curves, sd: Curves) -> Curves:
    held = sides(corr.labels, [name for (name,) in sd.labels])
    return corr.derive(partial(_covariance, corr, sd, held), corr.labels)


def _covariance(
    corr: Curves, sd: Curves, held: tuple[Array, Array], draws: slice, rows: Array, columns: Array
) -> Array:
    a, b = (sd.fetch(draws, rows, side[columns]) for side in held)
    return corr.fetch(draws, rows, columns) * a * b


def variances(sd: Curves) -> Curves:
    return sd.derive(partial(_variance, sd), sd.labels)


def _variance(sd: Curves, draws: slice, rows: Array, columns: Array) -> Array:
    return sd.fetch(draws, rows, columns) ** 2


def _set_means(curves: Curves, names: Sequence[str], sets: Sets) -> Curves:
    """The mean over the pairs within each set, and between every two. Absent pairs count as 0."""
    if not isinstance(sets, Mapping) or not sets:
        raise ValueError(
            f"sets must name lists of channels, like {{'front': {list(names[:2])}}}, not {sets!r}."
        )
    members = {}
    for name, channels in sets.items():
        if len(channels) == 0:
            raise ValueError(f"The set {name!r} is empty. Give it at least one channel.")
        members[str(name)] = np.isin(np.arange(len(names)), pick_channels(names, channels))
    a, b = sides(curves.labels, names)
    labels, terms = [], []
    for first, second in combinations_with_replacement(members, 2):
        joined = np.outer(members[first], members[second])
        joined |= joined.T
        if count := np.tril(joined, -1).sum():
            labels.append((first, second))
            terms.append((np.flatnonzero(joined[a, b]), int(count)))
    if not labels:
        raise ValueError("The sets hold one channel in all, so there is no pair to average.")
    cost = curves.cost * sum(len(held) for held, _ in terms) / len(terms)
    return curves.derive(partial(_set_mean, curves, terms), labels, cost=cost)


def _set_mean(
    curves: Curves, terms: Sequence[tuple[Array, int]], draws: slice, rows: Array, columns: Array
) -> Array:
    from scipy.sparse import csr_array

    held = [terms[k][0] for k in columns]
    needed, places = np.unique(np.concatenate(held), return_inverse=True)
    owners = np.repeat(np.arange(len(columns)), [len(each) for each in held])
    shares = 1 / np.array([terms[k][1] for k in columns])
    weights = csr_array((shares[owners], (places, owners)), shape=(len(needed), len(columns)))
    source = replace(curves, draws=curves.draws[draws], rows=rows)
    result = np.zeros((source.chains, len(source.draws), len(rows), len(columns)))
    for (times, span), block in source.pick(needed).blocks() if len(needed) else ():
        sums = block.reshape(-1, block.shape[-1]) @ weights[span]
        result[:, :, times] += sums.reshape(*block.shape[:3], -1)
    return result


def fill_matrices(
    out: Array, curves: Curves | None, diagonal: Curves | None, channels: Sequence[str]
) -> None:
    """Write the mean matrices into (time, a, b), or every draw's into (chain, draw, time, a, b).

    What ``curves`` and ``diagonal`` leave out is as in the identity.
    """
    out[...] = np.eye(len(channels))
    for part in filter(None, (curves, diagonal)):
        rows, cols = sides([(label[0], label[-1]) for label in part.labels], channels)
        if out.ndim == 3:
            out[:, rows, cols] = out[:, cols, rows] = part.mean()
            continue
        for (times, span), block in part.blocks():
            out[:, :, times, rows[span], cols[span]] = block
            out[:, :, times, cols[span], rows[span]] = block


def _square(values: Array, held: tuple[Array, Array], size: int) -> Array:
    result = np.tile(np.eye(size), (*values.shape[:-1], 1, 1))
    result[..., held[0], held[1]] = result[..., held[1], held[0]] = values
    return result
