"""The events in a channel of trigger codes."""

import warnings
from collections.abc import Sequence

import numpy as np

_SIGN_BIT = 2**15


def decode(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a channel takes a new code, and those codes. Sample 0 counts.

    A code is a pattern of lines, one for each bit. The lines that are always on are no event.
    """
    codes = np.rint(np.nan_to_num(values)).astype(np.int64)
    if -_SIGN_BIT <= codes.min() < -_SIGN_BIT / 2:
        _say(name, "is negative where its 16th line, the sign bit, is on; that line is ignored")
        codes %= _SIGN_BIT
    rest = np.bitwise_and.reduce(codes) if np.all(codes > 0) else 0
    starts = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    lengths, codes = np.diff(starts, append=len(codes)), codes[starts]
    # With 1 and 3 alone, one line is always on, but a channel rests for most of its time.
    if lengths[codes == rest].sum() < 0.75 * lengths.sum():
        rest = 0

    before, after = np.r_[codes[0], codes[:-1]], np.r_[codes[1:], codes[-1]]
    held = np.pad((lengths > 1) & (codes != rest), 1)
    between = (codes & ~(before | after) == 0) & (before & after & ~codes == 0)
    passing = (lengths == 1) & (codes != rest) & between & (held[:-2] | held[2:])
    passing[[0, -1]] = False
    if passing.any():
        _say(
            name,
            f"passes through another code for one sample {passing.sum()} time(s), as when its "
            "lines switch apart; those codes are no events",
        )
        codes = np.where(passing, after, codes)
        new = np.diff(codes, prepend=codes[0] - 1) != 0
        starts, codes = starts[new], codes[new]

    events = codes != rest
    if not events[1:-1].all():  # Its codes are pulses, and not states that replace each other.
        first, both, last = codes[:-2], codes[1:-1], codes[2:]
        overlap = (first != rest) & (first & both == first)
        released = overlap & ((last == first) | (last == both ^ first | rest))
        if released.any():
            _say(
                name,
                f"has two codes on at once {released.sum()} time(s), as when a button is pressed "
                "during a stimulus; the one that stays on is no new event",
            )
            events[2:] &= ~released
    return starts[events], codes[events]


def repeated_by(
    samples: np.ndarray, codes: np.ndarray, places: Sequence[int], labels: Sequence[str]
) -> np.ndarray:
    """Which triggers are also among the annotations, which lie at ``places``.

    An annotation that only happens to share a trigger's sample does not stand for it.
    """
    there: dict[int, set[str]] = {}
    for place, text in zip(places, labels, strict=True):
        there.setdefault(place, set()).add(text)
    found = [there.get(sample, set()) for sample in samples.tolist()]
    repeated = np.array(
        [
            any(text.replace("/", " ").split()[-1:] == [str(code)] for text in own)
            for own, code in zip(found, codes, strict=True)
        ],
        dtype=bool,
    )
    for code in np.unique(codes):
        own = [found[k] for k in np.flatnonzero(codes == code)]
        if set.intersection(*own) and (len(own) > 1 or (all(found) and len(found) > 1)):
            repeated |= codes == code
    return repeated


def _say(name: str, text: str) -> None:
    warnings.warn(f"the trigger channel {name!r} {text}", stacklevel=2)
