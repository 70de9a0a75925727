"""What a user's copy of a Stan program changes."""

import difflib

from stancorr.bridge.program import Program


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
