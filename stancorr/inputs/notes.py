"""Notes of what was read, and of what was left out or assumed, which stay with a recording."""

import warnings
from collections.abc import Sequence

from stancorr.user import stacklevel

from .names import listing


class noting:
    """Pass on the warnings of a block, and give those that are meant for users as notes.

    It is no generator, because contextlib's frames would hide the user's line from the warnings.
    """

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._catcher = warnings.catch_warnings(record=True, action="always")

    def __enter__(self) -> list[str]:
        self._caught = self._catcher.__enter__()
        self._notes: list[str] = []
        return self._notes

    def __exit__(self, failure: object, *_: object) -> None:
        self._catcher.__exit__(None, None, None)
        said = {(str(each.message), each.category): each for each in self._caught}
        for (text, category), each in () if failure else said.items():
            if category in (UserWarning, RuntimeWarning):
                self._notes.append(" ".join(text.split()))
                warnings.warn(self._prefix + text, category, stacklevel=stacklevel())
            else:  # A library's deprecations stay its own, and as quiet as they were.
                warnings.warn_explicit(text, category, each.filename, each.lineno)


def gathered(each: Sequence[Sequence[str]], sources: Sequence[str]) -> list[str]:
    """The notes of several recordings, each said once, after the names of those it is about."""
    about: dict[str, list[str]] = {}
    for notes, source in zip(each, sources, strict=True):
        for note in notes:
            about.setdefault(note, []).append(source)
    return [
        note if len(names) == len(sources) else f"{listing(names, 3)}: {note}"
        for note, names in about.items()
    ]
