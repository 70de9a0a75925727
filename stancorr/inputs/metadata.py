"""What is known of each trial: its subject, group, age, reaction time and so on."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .names import find_name, label

if TYPE_CHECKING:
    import pandas as pd

_SUBJECT = re.compile(
    r"(sub|subj|subject|participant|person|patient|animal|mouse|rat)s?"
    r"[\W_]?(id|no|nr|num|number|name|code)?",
    re.IGNORECASE,
)


def subject_columns(table: pd.DataFrame) -> list[str]:
    """The columns whose names say that they tell people or animals apart."""
    return list(filter(_SUBJECT.fullmatch, table.columns))


def as_metadata(table: Any, trials: int) -> pd.DataFrame | None:
    """A copy of a table with a row for each trial, numbered from 0. None if it has no columns."""
    if table is None:
        return None
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame()
    elif isinstance(table, Mapping):
        # Series must line up by position, like the trials, and not by their index.
        columns = {
            name: values.array if isinstance(values, pd.Series) else values
            for name, values in table.items()
        }
        try:
            table = pd.DataFrame(columns, index=range(trials))
        except ValueError as error:
            raise ValueError(
                f"each column of metadata needs a value for each of the {trials} trials: {error}"
            ) from None
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            "metadata must be a DataFrame with a row for each trial, or a dict of its columns, "
            f"but is a {type(table).__name__}"
        )
    if len(table) != trials:
        raise ValueError(
            f"metadata has {len(table)} rows, but y has {trials} trials; give a row for each "
            "trial, and repeat a subject's values on each of that subject's trials"
        )
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(named) if named else table).reset_index(drop=True).copy()
    table.columns = [str(name) for name in table.columns]
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"metadata's column names must differ, but {repeated!r} is repeated")
    return table if len(table.columns) else None


def as_text(column: pd.Series, absent: str = "n/a") -> pd.Series:
    """A column's values as labels."""
    return column.astype(object).map(label).astype(object).where(column.notna(), absent)


def among(name: str | None, columns: Any) -> str | None:
    """The name as the columns spell it, or None if they lack it."""
    known = [] if columns is None or name is None else [str(each) for each in columns]
    close = [each for each in known if each.casefold() == str(name).strip().casefold()]
    return name if name in known else next(iter(close), None)


def reconcile(conditions: Any, columns: Any, chosen: str | None = None) -> tuple[Any, Any]:
    """Conditions and metadata that agree, where a source has both.

    ``chosen`` names the column to take as the conditions. Otherwise a ``condition`` column gives
    them, unless the source's own labels tell its trials apart.
    """
    columns = {} if columns is None else {str(name): values for name, values in columns.items()}
    if chosen is not None:
        conditions = columns[list(columns)[find_name(chosen, list(columns), "metadata column")]]
    if "condition" in columns:
        import pandas as pd

        own = [label(value) for value in columns["condition"]]
        given = None if conditions is None else [label(value) for value in conditions]
        uninformative = chosen is None and (given is None or len(set(given)) == 1)
        if uninformative and not np.any(pd.isna(columns["condition"])):
            conditions = own
        elif own != given:
            if chosen is None:
                warnings.warn(
                    "the metadata's column 'condition' differs from the trials' own labels, so it "
                    "is renamed 'metadata_condition'",
                    stacklevel=3,
                )
            columns["metadata_condition"] = columns.pop("condition")
    return conditions, columns or None


def typed(texts: list[str | None]) -> Any:
    """A column of text as numbers, unless that would lose something, such as a leading zero."""
    import pandas as pd

    column = pd.Series(texts, dtype="str" if None not in texts else object)
    if column.dropna().astype(str).str.match(r"0\d|\d{16}|(?i:[-+]?inf)").any():
        return column
    try:
        return pd.to_numeric(column)
    except (TypeError, ValueError):
        return column
