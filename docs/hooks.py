"""What MkDocs generates for the manual: the Stan reference, and the colours of code."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

STAN = Path(__file__).parents[1] / "stan"
_HEADER = re.compile(r"/\*(?!\*)(.*?)\*/|((?://.*?\n)+)", re.S)
# A definition starts in the first column, under its comment if it has one.
_FUNCTION = re.compile(
    r"^(?:/\*\*((?:(?!\*/).)*)\*/\n)?([a-z][^(){};]*? (\w+)\([^{};]*\)) \{", re.S | re.M
)


def on_files(files: Files, config: Any) -> None:
    colours = HtmlFormatter(style="friendly").get_style_defs(".highlight")
    files.append(File.generated(config, "code.css", content=colours))


def on_page_markdown(markdown: str, **_: Any) -> str:
    for marker, make in (("<!-- programs -->", _programs), ("<!-- functions -->", _functions)):
        if marker in markdown:
            markdown = markdown.replace(marker, "\n\n".join(make()))
    return markdown


def _programs() -> Iterator[str]:
    for file in [*sorted(STAN.glob("models/*.stan")), STAN / "static.stan"]:
        yield f"### `{file.relative_to(STAN).as_posix()}`"
        yield f"```stan\n{file.read_text(encoding='utf-8')}```"


def _functions() -> Iterator[str]:
    for file in sorted(STAN.glob("lib/*.stan")):
        source = file.read_text(encoding="utf-8")
        if not (functions := _FUNCTION.findall(source)):
            continue
        yield f"### `lib/{file.name}`"
        if header := _HEADER.match(source):
            yield _prose(header[1] or header[2])
        for comment, signature, name in functions:
            yield f"#### `{name}`"
            yield f"```stan\n{signature}\n```"
            yield _prose(comment)


def _prose(comment: str) -> str:
    """A comment as Markdown. Its formulas are plain text, so their stars must not be emphasis."""
    text = re.sub(r"^ *(\*|//)", "", comment, flags=re.M)
    text = re.sub(r"`[^`]*`|([*_<\[])", lambda m: f"&#{ord(m[1])};" if m[1] else m[0], text)
    text = textwrap.dedent(text).strip()
    text = re.sub(r"^@param (\S+)", r"\n- **\1**:", text, flags=re.M)
    return re.sub(r"^@return", "\n- Returns", text, flags=re.M)
