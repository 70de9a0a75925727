"""What a user's copy of a Stan program changes."""

import difflib
import os
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from stancorr.bridge.program import Program


class ProgramOptions(NamedTuple):
    """Those of `DynamicModel`'s arguments that choose the program and how it runs."""

    likelihood: str
    weight: Any
    stan_file: str | os.PathLike[str] | None
    data: Mapping[str, Any] | None
    backend: str


def changed_lines(shipped: Program, copy: Program) -> list[str]:
    """The lines of code removed ("- ...") and added ("+ ..."). Comments and spacing are no edit."""
    before, after = _lines(shipped), _lines(copy)
    if "".join(before).replace(" ", "") == "".join(after).replace(" ", ""):
        return []
    changes = []
    matcher = difflib.SequenceMatcher(None, before, after, autojunk=False)
    for kind, i, i_end, j, j_end in matcher.get_opcodes():
        if kind != "equal":
            changes += [f"- {line}" for line in before[i:i_end]]
            changes += [f"+ {line}" for line in after[j:j_end]]
    return changes


def _lines(program: Program) -> list[str]:
    return [" ".join(line.split()) for line in program.code.code.splitlines() if line.strip()]


def own_data(
    program: Program, data: Mapping[str, Any] | None, supplied: Collection[str]
) -> dict[str, Any]:
    """The user's ``data``, which must be declared by the program and not ``supplied`` by us."""
    for name in data or ():
        if name in supplied or name not in program.data_names:
            why = "the model supplies" if name in supplied else "the program does not declare"
            raise ValueError(
                f"data holds {name!r}, which {why}. Pass only the variables that you added to "
                f"the data block of {program.name}."
            )
    return dict(data or {})
