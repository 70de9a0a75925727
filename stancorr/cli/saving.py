"""Put tables and figures on disk, with users' names kept as text."""

import hashlib
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from stancorr.inputs.names import listing


def tags(names: Sequence[str]) -> dict[str, str]:
    """Endings for file names: safe everywhere, and distinct even where case is ignored."""
    plain = {}
    for name in names:
        letters = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
        plain[name] = re.sub(r"[^A-Za-z0-9]+", "_", letters)[:40].strip("_")
    uses = Counter(text.lower() for text in plain.values())
    endings = {}
    for name, text in plain.items():
        if name and (not text or uses[text.lower()] > 1):
            text += "_" * bool(text) + hashlib.sha256(name.encode()).hexdigest()[:8]
        endings[name] = f"-{text}" if name else ""
    return endings


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure, and close it."""
    import matplotlib.pyplot as plt

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # said once, below
        figure.savefig(path, dpi=150)
    plt.close(figure)


def warn_of_missing_letters(names: list[str]) -> None:
    """Warn once of the names that the figures cannot show."""
    from matplotlib import font_manager, rcParams

    letters: set[int] = set()
    for family in rcParams["font.family"]:
        file = font_manager.findfont(font_manager.FontProperties(family=[family]))
        letters |= set(font_manager.get_font(file).get_charmap())
    if unfit := [name for name in names if not letters.issuperset(map(ord, name))]:
        warnings.warn(
            f"the figures' font cannot show {listing(unfit, 3)}; add one that can to font.family "
            "in a matplotlibrc file. The tables are not affected",
            stacklevel=1,
        )


def save_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file that a spreadsheet shows as it is."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[column] = table[column].map({name: _as_text(name) for name in set(table[column])})
    text = table.to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel reads the file in the local code page.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _as_text(name: Any) -> Any:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    if not isinstance(name, str):
        return name
    formula = re.match(r"\s*[=+\-@]|[\t\r]", name) and not re.fullmatch(r"-\d+(\.\d+)?", name)
    return f"'{name}" if formula else name
