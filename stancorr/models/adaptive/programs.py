"""The Stan program in force: a shipped one or a user's copy, with the likelihood asked for."""

import os
import re

from stancorr.bridge.program import Program, StanError, stan_path
from stancorr.models.edits import changed_lines

_NORMAL = re.compile(r"dynamic_normal_lpdf\(([^|]*)\|")


def choose_program(
    shipped_name: str, stan_file: str | os.PathLike[str] | None, student_t: bool
) -> tuple[Program, list[str]]:
    """The program, and the lines in which it differs from the shipped one."""
    shipped = Program.from_file(stan_path(shipped_name))
    program = shipped if stan_file is None else Program.from_file(stan_file)
    return _with_student_t(program) if student_t else program, changed_lines(shipped, program)


def model_lines(program: Program) -> list[str]:
    """The model block as it stands, comments included."""
    _, start, end = program.code.blocks()["model"]
    return [line.rstrip() for line in program.source[start:end].splitlines() if line.strip()]


def _with_student_t(program: Program) -> Program:
    code = program.code
    _, start, end = code.blocks()["model"]
    # A plugged-in sd is an sd, where an inferred one is sampled as the scale.
    call = r"dynamic_student_t_lpdf(\1| nu, nu - 2 * (1 - inferred[2]),"
    body, found = _NORMAL.subn(call, code.text[start:end])
    if not found:
        raise StanError(
            f"likelihood='student-t' replaces dynamic_normal_lpdf, which {program.name} does not "
            "call. Leave likelihood unset, and write the one that you want in the program."
        )
    code = code._replace(text=code.text[:start] + body + code.text[end:])
    for block, addition in (
        ("parameters", "  real<lower=2> nu;"),
        ("model", "  nu ~ gamma(2, 0.1);"),
        ("generated quantities", "  real sd_over_scale = sqrt(nu / (nu - 2));"),
    ):
        code = code.extend(block, addition, at_start=False)
    return Program(program.name, code)
