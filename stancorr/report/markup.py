"""HTML in which every string is text, unless it was built here."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stancorr.inputs.times import format_time

_VOID = {"img", "meta"}


class Html(str):
    """Markup that is safe to insert as it is."""


def text(content: object) -> Html:
    if isinstance(content, Html):
        return content
    # A notebook reads what lies between two dollar signs as a formula, unless a tag divides it.
    return Html(html.escape(str(content)).replace("$", "<span>$</span>"))


def join(parts: Iterable[object]) -> Html:
    return Html("".join(map(text, parts)))


def tag(element: str, /, *children: object, **attributes: str) -> Html:
    """An element. In an attribute's name, an underscore is a hyphen, or nothing at the end."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
    )
    end = "" if element in _VOID else f"{join(children)}</{element}>"
    return Html(f"<{element}{pairs}>{end}")


def bullets(lines: Iterable[object]) -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else Html()


def facts(values: Mapping[str, object]) -> Html:
    """A table of names and values."""
    rows = (
        tag("tr", tag("th", name, scope="row"), tag("td", value)) for name, value in values.items()
    )
    return tag("table", *rows, class_="facts")


def table(frame: pd.DataFrame, most: int = 20) -> Html:
    """The first rows of a DataFrame, with a note if there are more."""
    head = tag("tr", *(tag("th", name, scope="col") for name in frame.columns))
    rows = [
        tag("tr", *(tag("td", cell(value)) for value in row))
        for row in frame.head(most).itertuples(index=False)
    ]
    note = [tag("caption", f"The first {most} of {len(frame)} rows")] * (len(frame) > most)
    return tag("div", tag("table", *note, tag("thead", head), tag("tbody", *rows)), class_="wide")


def cell(value: Any) -> str:
    """A value as a reader wants it: few digits, and a dash for what is missing."""
    if pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp | np.datetime64):
        return format_time(pd.Timestamp(value).to_datetime64())
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value)
