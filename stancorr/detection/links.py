"""What a row of the table is about: one pair of channels, or the mean of those between sets."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

from stancorr.inputs.names import find_name, label, several


class Link(NamedTuple):
    a: str
    b: str
    pairs: list[tuple[int, int]]


def choose_links(channels: Sequence[str], pairs: Any, sets: Any, *, directed: bool) -> list[Link]:
    """A ``directed`` measure changes sign with the order of a pair, so has no mean in a set."""

    def places(names: Iterable[Any]) -> list[int]:
        return [find_name(label(name), channels, "channel") for name in names]

    if pairs is not None and sets is not None:
        raise ValueError("pass pairs or sets, not both")
    if sets is None:
        chosen = [(a, b) for a in range(len(channels)) for b in range(a)]
        if pairs is not None:
            given = [places(several(pair)) for pair in several(pairs)]
            if not given or any(len(pair) != 2 or pair[0] == pair[1] for pair in given):
                raise ValueError(
                    f"pairs must be a list of two different channels each, like "
                    f"[{tuple(channels[:2])}], not {pairs!r}"
                )
            chosen = _once([(a, b) for a, b in given])
        return [Link(channels[a], channels[b], [(a, b)]) for a, b in chosen]

    if not isinstance(sets, Mapping) or not sets or not all(map(several, sets.values())):
        raise ValueError(
            f"sets must name lists of channels, like {{'front': {list(channels[:2])}}}, "
            f"not {sets!r}"
        )
    members = {str(name): places(several(names)) for name, names in sets.items()}
    links = []
    for first, second in combinations_with_replacement(members, 2):
        shared = set(members[first]) & set(members[second]) if directed else ()
        every = product(members[first], members[second])
        joined = _once([(a, b) for a, b in every if a != b and not (a in shared and b in shared)])
        if joined:
            links.append(Link(first, second, joined))
    if not links:
        raise ValueError(
            "the sets hold no pair to test"
            + ": this measure has a direction, so it takes two sets, or signed=False" * directed
        )
    return links


def narrowed(links: list[Link]) -> tuple[list[int], list[Link]]:
    """The channels that are used, and the links as they are among those alone."""
    used = sorted({channel for link in links for pair in link.pairs for channel in pair})
    place = {channel: index for index, channel in enumerate(used)}
    return used, [Link(*link[:2], [(place[a], place[b]) for a, b in link.pairs]) for link in links]


def _once(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each pair the first time that it comes, either way round."""
    distinct: dict[frozenset[int], tuple[int, int]] = {}
    for pair in pairs:
        distinct.setdefault(frozenset(pair), pair)
    return list(distinct.values())
