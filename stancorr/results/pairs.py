"""What follows from the stored curves of each draw: other quantities, means over sets, matrices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from stancorr.quantities import Label, Quantity, named
from stancorr.types import Array

from .curves import Curves, combine
from .summaries import spans
from .tables import pick_channels, pick_pairs

Sets = Mapping[str, Sequence[str]]
# A formula of whole matrices costs about this many products for each of its pairs.
_MATRIX_COST = 4.0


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
    chosen = curves.pick(pick_pairs(curves.labels, names, channels, pairs))
    return chosen if pairs is None else facing(chosen, [(str(a), str(b)) for a, b in pairs])


def facing(curves: Curves, pairs: Sequence[Label]) -> Curves:
    """The same pairs, turned to run as ``pairs`` do if their direction matters."""
    if not curves.quantity.directed:
        return curves
    signs = np.array([1 if x == y else -1 for x, y in zip(curves.labels, pairs, strict=True)])
    return curves.derive(partial(_signed, curves, signs), pairs)


def _signed(curves: Curves, signs: Array, draws: slice, rows: Array, columns: Array) -> Array:
    return curves.fetch(draws, rows, columns) * signs[columns]


def evaluate(
    quantity: Quantity, stored: Callable[[Quantity], list[Curves]], channels: Sequence[str]
) -> list[Curves]:
    """A quantity in each cell, given a way to read the ``stored`` ones. Nothing is computed yet."""
    if quantity.formula is None:
        return [replace(each, quantity=quantity) for each in stored(quantity)]
    needs = [evaluate(named(name), stored, channels) for name in quantity.needs]
    return [_derived(quantity, parts, channels) for parts in zip(*needs, strict=True)]


def _derived(quantity: Quantity, parts: Sequence[Curves], channels: Sequence[str]) -> Curves:
    if quantity.of == "matrix":
        reader, pairs = partial(_of_matrices, quantity, parts, channels), all_pairs(channels)
        return parts[0].derive(reader, pairs, cost=_MATRIX_COST, whole_rows=True, quantity=quantity)
    if quantity.of == "pairs":
        pairs = list(next((p.labels for p in parts if len(p.labels[0]) == 2), all_pairs(channels)))
        held, given, parts = sides(pairs, channels), parts, []
        for part in given:
            each = [part] if len(part.labels[0]) == 2 else [part.pick(side) for side in held]
            parts += [replace(one, labels=pairs) for one in each]
    return combine(partial(_apply, quantity), parts, quantity=quantity)


def _apply(quantity: Quantity, *draws: Array) -> Array:
    assert quantity.formula is not None
    return quantity.formula(*draws)


def _of_matrices(
    quantity: Quantity,
    parts: Sequence[Curves],
    channels: Sequence[str],
    draws: slice,
    rows: Array,
    columns: Array,
) -> Array:
    parts = [replace(part, draws=part.draws[draws]) for part in parts]
    chains, length, size = parts[0].chains, len(parts[0].draws), len(channels)
    places = [sides(part.labels, channels) for part in parts]
    a, b = (side[columns] for side in np.tril_indices(size, -1))
    result = np.empty((chains, length, len(rows), len(columns)))
    for times in spans(len(rows), chains * size**2):
        for span in spans(length, chains * len(rows[times]) * size**2):
            matrices = [
                square(part.fetch(span, rows[times], slice(None)), part.quantity, held, size)
                for part, held in zip(parts, places, strict=True)
            ]
            result[:, span, times] = _apply(quantity, *matrices)[..., a, b]
    return result


def square(values: Array, quantity: Quantity, held: tuple[Array, Array], size: int) -> Array:
    """Matrices (..., a, b) from values (..., pair). A pair that is not ``held`` is zero."""
    result = np.zeros((*values.shape[:-1], size, size))
    result[..., range(size), range(size)] = _diagonal(quantity)
    _place(result, values, quantity, *held)
    return result


def _diagonal(quantity: Quantity) -> float:
    return 0.0 if quantity.directed or isinstance(quantity.diagonal, str) else quantity.diagonal


def _place(out: Array, values: Array, quantity: Quantity, a: Array, b: Array) -> None:
    out[..., b, a] = -values if quantity.directed else values
    out[..., a, b] = values


def _set_means(curves: Curves, names: Sequence[str], sets: Sets) -> Curves:
    """The mean over the pairs within each set, and between every two. Absent pairs count as 0."""
    if not isinstance(sets, Mapping) or not sets:
        raise ValueError(
            f"sets must name lists of channels, like {{'front': {list(names[:2])}}}, not {sets!r}."
        )
    if curves.quantity.circular:
        raise ValueError(f"The {curves.quantity.title} has no mean over pairs, so leave sets out.")
    members = {}
    for name, channels in sets.items():
        if len(channels) == 0:
            raise ValueError(f"The set {name!r} is empty. Give it at least one channel.")
        members[str(name)] = np.isin(np.arange(len(names)), pick_channels(names, channels))
    a, b = sides(curves.labels, names)
    labels, terms = [], []
    for first, second in combinations_with_replacement(members, 2):
        joined = np.outer(members[first], members[second])
        # A directed quantity runs from the first set to the second, so within a set it has no mean.
        joined = joined * 1 - joined.T if curves.quantity.directed else joined | joined.T
        if count := np.count_nonzero(np.tril(joined, -1)):
            labels.append((first, second))
            held = np.flatnonzero(joined[a, b])
            terms.append((held, joined[a, b][held] / count))
    if not labels:
        raise ValueError(
            "There is no pair to average: the sets hold one channel in all, or the measure has a "
            "direction and needs two sets."
        )
    cost = curves.cost * sum(len(held) for held, _ in terms) / len(terms)
    return curves.derive(partial(_set_mean, curves, terms), labels, cost=cost)


def _set_mean(
    curves: Curves, terms: Sequence[tuple[Array, Array]], draws: slice, rows: Array, columns: Array
) -> Array:
    from scipy.sparse import csr_array

    held = [terms[k][0] for k in columns]
    needed, places = np.unique(np.concatenate(held), return_inverse=True)
    owners = np.repeat(np.arange(len(columns)), [len(each) for each in held])
    shares = np.concatenate([terms[k][1] for k in columns])
    weights = csr_array((shares, (places, owners)), shape=(len(needed), len(columns)))
    source = replace(curves, draws=curves.draws[draws], rows=rows)
    result = np.zeros((source.chains, len(source.draws), len(rows), len(columns)))
    for (times, span), block in source.pick(needed).blocks() if len(needed) else ():
        sums = block.reshape(-1, block.shape[-1]) @ weights[span]
        result[:, :, times] += sums.reshape(*block.shape[:3], -1)
    return result


def fill_matrices(
    out: Array, quantity: Quantity, parts: Sequence[Curves], channels: Sequence[str]
) -> None:
    """Write the mean matrices into (time, a, b), or every draw's into (chain, draw, time, a, b).

    A part whose labels are single channels goes on the diagonal.
    """
    out[...] = np.diag(np.full(len(channels), _diagonal(quantity)))
    for part in parts:
        a, b = sides([(label[0], label[-1]) for label in part.labels], channels)
        if out.ndim == 3:
            _place(out, part.mean(), quantity, a, b)
            continue
        for (times, span), block in part.blocks():
            _place(out[:, :, times], block, quantity, a[span], b[span])
