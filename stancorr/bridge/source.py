"""Stan source text: includes, blocks, declarations, and the way back to the user's own lines."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

BLOCKS = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
GENERATED = "code added by stancorr"

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_INCLUDE = re.compile(r"""#include\s+(?:"([^"]+)"|<([^>]+)>|([^\s;]+));?""")
_LOCATION = re.compile(
    r"'[^'\n]*', line (\d+), column (\d+)(?: to (?:line \d+, )?column \d+)?",
)
_EXCERPT = re.compile(r"\n *-{10,}\n.*?\n *-{10,}\n", re.DOTALL)
_SQUARE = ("cov_matrix", "corr_matrix", "cholesky_factor_corr", "cholesky_factor_cov")


class StanError(ValueError):
    """A Stan program does not compile, does not fit its data or cannot be evaluated."""


class Declaration(NamedTuple):
    """One declared variable. Sizes are Stan expressions; ``span`` covers the whole statement."""

    name: str
    kind: str
    bounds: str
    array_sizes: tuple[str, ...]
    element_sizes: tuple[str, ...]
    type_text: str
    span: tuple[int, int]

    @property
    def sizes(self) -> tuple[str, ...]:
        return self.array_sizes + self.element_sizes


class Source(NamedTuple):
    """Stan code without includes. Line k of ``text`` came from ``origins[k]``: (file, line)."""

    text: str
    origins: tuple[tuple[str, int], ...]

    @property
    def code(self) -> str:
        """The text with its comments and strings blanked, so that offsets are unchanged."""
        return _bare_code(self.text)

    def where(self, offset: int) -> str:
        return self._line_name(self.text.count("\n", 0, offset))

    def _line_name(self, index: int) -> str:
        file, line = self.origins[min(index, len(self.origins) - 1)]
        return f"{file}, line {line}"

    def blocks(self) -> dict[str, tuple[int, int, int]]:
        """Offsets of each block's name, of the start of its body and of its closing brace."""
        code = self.code
        found = {}
        start = 0
        while (opening := code.find("{", start)) >= 0:
            closing = _closing(code, opening)
            header = code[start:opening]
            found[" ".join(header.split())] = (opening - len(header.lstrip()), opening + 1, closing)
            start = closing + 1
        return found

    def declarations(self, block: str) -> list[Declaration]:
        """The variables of a block that holds nothing but declarations: data or parameters."""
        if block not in (blocks := self.blocks()):
            return []
        _, start, end = blocks[block]
        found = []
        for statement in re.compile(r"[^;\s][^;]*;").finditer(self.code, start, end):
            found.extend(_declare(statement[0][:-1], statement.span()))
        return found

    def erase(self, start: int, end: int) -> "Source":
        text = self.text[:start] + _blank(self.text[start:end]) + self.text[end:]
        return Source(text, self.origins)

    def insert(self, offset: int, addition: str) -> "Source":
        """Put ``addition`` on lines of its own at ``offset``. Other code keeps line and column."""
        line = self.text.count("\n", 0, offset)
        column = offset - self.text.rfind("\n", 0, offset) - 1
        text = f"{self.text[:offset]}\n{addition}\n{' ' * column}{self.text[offset:]}"
        added = tuple((GENERATED, k + 1) for k in range(addition.count("\n") + 1))
        return Source(text, self.origins[: line + 1] + added + self.origins[line:])

    def extend(self, block: str, addition: str, *, at_start: bool) -> "Source":
        """Add code at either end of a block, which is created if it is missing."""
        if not addition:
            return self
        blocks = self.blocks()
        if block in blocks:
            return self.insert(blocks[block][1 if at_start else 2], addition)
        later = [blocks[name][0] for name in BLOCKS[BLOCKS.index(block) :] if name in blocks]
        return self.insert(min(later, default=len(self.text)), f"{block} {{\n{addition}\n}}")

    def locate(self, message: str) -> str:
        """Rewrite one of Stan's messages so that it points into the user's files."""
        message = message.strip()
        if not (location := _LOCATION.search(message)):
            return message + self._suspects(message)
        lines = self.text.split("\n")
        line = lines[min(int(location[1]), len(lines)) - 1]
        excerpt = f"\n\n    {line.rstrip()}\n    {' ' * int(location[2])}^\n"
        message = _EXCERPT.sub(lambda _: excerpt, message)
        return _LOCATION.sub(
            lambda match: f"{self._line_name(int(match[1]) - 1)}, column {match[2]}", message
        )

    def _suspects(self, message: str) -> str:
        """stanli gives no line for an error at run time: name those that could have raised it."""
        offsets = [
            match.start()
            for match in re.finditer(r'\b(?:reject|fatal_error)\s*\(\s*"([^"\n]+)"', self.text)
            if match[1].strip() and match[1].strip() in message
        ]
        if not offsets and (variable := re.match(r"stanli MIR check: (\w+)", message)):
            declared = re.search(rf"[\w>\]]\s+({variable[1]})\s*[;=,]", self.code)
            offsets = [declared.start(1)] if declared else []
        elif not offsets and (function := re.search(r"(\w+?)(_lp[dm]f)?: ", message)):
            suffix = r"(_lu?p[dm]f)?" if function[2] else ""
            calls = re.finditer(rf"\b{function[1]}{suffix}\s*\(", self.code)
            offsets = [call.start() for call in calls]
        places = list(dict.fromkeys(self.where(offset) for offset in offsets))
        return f" (in {' or '.join(places)})" if places else ""


def read_source(path: Path, library: Path) -> Source:
    """Read a file and expand each ``#include``, looking beside the file and then in ``library``."""
    lines, origins = zip(*_expand(path, (path.parent, library), ()), strict=True)
    return Source("\n".join(lines), origins)


def _expand(
    path: Path, folders: tuple[Path, ...], parents: tuple[Path, ...]
) -> Iterator[tuple[str, tuple[str, int]]]:
    # Stan code is ASCII outside its comments and strings, so a stray byte there does no harm.
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    code = Source(text, ()).code
    parents = (*parents, path.resolve())
    for number, (line, bare) in enumerate(zip(text.split("\n"), code.split("\n"), strict=True), 1):
        origin = (path.name, number)
        done = 0
        for include in _INCLUDE.finditer(line):
            if bare[include.start()] != "#":
                continue
            name = include[1] or include[2] or include[3]
            candidates = [folder / name for folder in dict.fromkeys((path.parent, *folders))]
            target = next((file for file in candidates if file.is_file()), None)
            if target is None:
                raise StanError(
                    f"{path.name}, line {number}: cannot find the included file {name!r}. "
                    f"Looked for {', '.join(map(str, candidates))}."
                )
            if target.resolve() in parents:
                raise StanError(f"{path.name}, line {number}: {name!r} includes itself.")
            if line[done : include.start()].strip():
                yield " " * done + line[done : include.start()], origin
            yield from _expand(target, folders, parents)
            done = include.end()
        if not done or line[done:].strip():
            yield " " * done + line[done:], origin


@functools.lru_cache(maxsize=32)
def _bare_code(text: str) -> str:
    return _COMMENT_OR_STRING.sub(lambda match: _blank(match[0]), text)


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


@functools.lru_cache(maxsize=512)
def _closing(code: str, opening: int) -> int:
    """The offset of the bracket that closes the one at ``opening``."""
    depth = 0
    for bracket in re.compile(r"[][(){}]").finditer(code, opening):
        depth += 1 if bracket[0] in "[({" else -1
        if depth == 0:
            return bracket.start()
    return len(code)


def _outside_brackets(code: str, wanted: str) -> Iterator[int]:
    offset = 0
    while offset < len(code):
        if code[offset] == wanted:
            yield offset
        offset = (_closing(code, offset) if code[offset] in "[({" else offset) + 1


def _sizes(code: str) -> tuple[tuple[str, ...], str]:
    """Split ``[a, b] rest`` into its sizes and the rest."""
    if not code.startswith("["):
        return (), code
    end = _closing(code, 0)
    inner = code[1:end]
    cuts = [-1, *_outside_brackets(inner, ","), len(inner)]
    sizes = tuple(inner[cuts[k] + 1 : cuts[k + 1]].strip() for k in range(len(cuts) - 1))
    return sizes, code[end + 1 :].lstrip()


@functools.lru_cache(maxsize=512)
def _declare(statement: str, span: tuple[int, int]) -> list[Declaration]:
    statement = rest = " ".join(statement.split())
    array_sizes: tuple[str, ...] = ()
    if re.match(r"array\b", rest):
        array_sizes, rest = _sizes(rest[5:].lstrip())
    kind = re.split(r"\W", rest, maxsplit=1)[0]
    rest = rest[len(kind) :].lstrip()
    bounds = ""
    if rest.startswith("<"):
        end = next(_outside_brackets(rest, ">"), len(rest))
        bounds, rest = rest[1:end], rest[end + 1 :].lstrip()
    elif rest.startswith("("):
        rest = rest[_closing(rest, 0) + 1 :].lstrip()
    element_sizes, rest = _sizes(rest)
    if kind in _SQUARE and len(element_sizes) == 1:
        element_sizes *= 2
    type_text = statement[: len(statement) - len(rest)].strip()
    return [
        Declaration(name.strip(), kind, bounds, array_sizes, element_sizes, type_text, span)
        for name in rest.split(",")
    ]
