"""The tables, saved fits and figures that the command writes."""

import hashlib
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from stancorr.inputs.recording import listing
from stancorr.results.comparison import compare
from stancorr.results.dynamic_fit import DynamicFit

_FIT_TABLES = ("correlation.csv", "mean.csv", "sd.csv", "diagnostics.csv")
_FIT_FILES = ("fit{}.nc", "correlation{}.png", "heatmap{}.png")
_COMPARISON_TABLES = ("difference.csv", "intervals.csv", "frobenius.csv")
_COMPARISON_FIGURE = "difference{}-vs{}.png"


def file_names(conditions: list[str]) -> list[str]:
    """Every file that `write` makes for these conditions."""
    tags = _tags(conditions).values()
    names = [*_FIT_TABLES, *(pattern.format(tag) for tag in tags for pattern in _FIT_FILES)]
    if len(tags) > 1:
        names += _COMPARISON_TABLES
        names += [_COMPARISON_FIGURE.format(*pair) for pair in combinations(tags, 2)]
    return names


def write(folder: Path, conditions: list[str], fits: dict[str, DynamicFit]) -> list[str]:
    """Write the results of the conditions that have a fit, and return a summary's lines."""
    import matplotlib

    matplotlib.use("agg")
    _warn_of_missing_letters([*next(iter(fits.values())).channels, *fits])
    tags = _tags(conditions)
    tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
    summary = []
    for name, fit in fits.items():
        saved, curves, heatmap = (folder / pattern.format(tags[name]) for pattern in _FIT_FILES)
        fit.save(saved)
        _save_figure(fit.plot(), curves)
        _save_figure(fit.plot_heatmap(), heatmap)
        made = (fit.correlation(), fit.mean(), fit.sd(), fit.diagnostics().reset_index())
        for file, table in zip(_FIT_TABLES, made, strict=True):
            tables[file].append(table.assign(condition=name) if name else table)
        summary.append(
            f"{name or 'Fit'}: {'converged' if fit.converged else 'NOT converged'} "
            f"(correlations: R-hat up to {made[0]['r_hat'].max():.3f}, bulk ESS from "
            f"{made[0]['ess_bulk'].min():.0f}), likelihood weight {fit.settings['weight']:.3g}"
        )
    for first, second in combinations(fits, 2):
        result = compare(fits[first], fits[second], names=(first, second))
        _save_figure(result.plot(), folder / _COMPARISON_FIGURE.format(tags[first], tags[second]))
        joint = result.difference(simultaneous=True)
        difference = result.difference().assign(
            simultaneous_lower=joint["lower"], simultaneous_upper=joint["upper"]
        )
        compared = (difference, result.intervals(), result.frobenius())
        for file, table in zip(_COMPARISON_TABLES, compared, strict=True):
            tables[file].append(table.assign(condition_a=first, condition_b=second))
        summary.append(repr(result))
    for file, parts in tables.items():
        _save_table(pd.concat([part for part in parts if len(part)] or parts), folder / file)
    return summary


def _tags(conditions: list[str]) -> dict[str, str]:
    """Endings for file names: safe everywhere, and distinct even where case is ignored."""
    plain = {}
    for name in conditions:
        letters = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
        plain[name] = re.sub(r"[^A-Za-z0-9]+", "_", letters)[:40].strip("_")
    uses = Counter(text.lower() for text in plain.values())
    tags = {}
    for name, text in plain.items():
        if name and (not text or uses[text.lower()] > 1):
            text += "_" * bool(text) + hashlib.sha256(name.encode()).hexdigest()[:8]
        tags[name] = f"-{text}" if name else ""
    return tags


def _save_figure(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # `write` says so once
        figure.savefig(path, dpi=150)
    plt.close(figure)


def _warn_of_missing_letters(names: list[str]) -> None:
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


def _save_table(table: pd.DataFrame, path: Path) -> None:
    for column in table.columns.intersection(
        ["a", "b", "channel", "condition", "condition_a", "condition_b"]
    ):
        table[column] = table[column].map({name: _as_text(name) for name in set(table[column])})
    text = table.to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel reads the file in the local code page.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    formula = re.match(r"\s*[=+\-@]|[\t\r]", name) and not re.fullmatch(r"-\d+(\.\d+)?", name)
    return f"'{name}" if formula else name
