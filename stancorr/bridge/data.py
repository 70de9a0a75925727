"""Check data against a program's declarations, and write it as Stan's JSON.

stanli compares only the number of values, so it would take a transposed matrix and scramble it.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from stancorr.types import Array

from .backends import load_model
from .source import Declaration, Source, StanError

# Loosest first. In Stan, %/% binds tighter than *.
_OPERATORS = (("==", "!="), ("+", "-"), ("*", "/", "%"), ("%/%",))


def check_data(source: Source, name: str, data: Mapping[str, Any]) -> dict[str, Array]:
    """The declared variables as arrays of the declared shape and type."""
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a dict of Stan variables, not {type(data).__name__}.")
    declarations = source.declarations("data")
    if missing := [item for item in declarations if item.name not in data]:
        unused = {str(key) for key in data} - {item.name for item in declarations}
        raise StanError(
            f"{name} needs data that was not given: "
            + "; ".join(_describe_missing(source, item, sorted(unused)) for item in missing)
            + "."
        )
    checked: dict[str, Array] = {}
    for item in declarations:
        shape = evaluate_sizes(source, item.sizes, checked)
        label = f"{source.where(item.span[0])}: data variable {item.name!r} ({item.type_text})"
        checked[item.name] = _convert(data[item.name], item.kind, shape, label)
    return checked


def to_json(data: Mapping[str, Array]) -> str:
    return "{" + ",".join(f'"{name}":{_encode(value)}' for name, value in data.items()) + "}"


def evaluate_sizes(
    source: Source, sizes: Sequence[str], data: Mapping[str, Array], *, transformed: bool = False
) -> tuple[int, ...]:
    """The values of size expressions. With ``transformed`` they may use transformed data."""
    try:
        return tuple(_evaluate(size, data) for size in sizes)
    except (LookupError, ZeroDivisionError):
        return _ask_stan(source, sizes, data, transformed)


def _describe_missing(source: Source, item: Declaration, unused: list[str]) -> str:
    similar = [key for key in unused if key.lower() == item.name.lower()]
    similar = similar or difflib.get_close_matches(item.name, unused, n=1)
    hint = f"; {similar[0]!r} was given" if similar else ""
    return f"{item.name!r} ({item.type_text} in {source.where(item.span[0])}{hint})"


def _convert(value: Any, kind: str, shape: tuple[int, ...], label: str) -> Array:
    if kind == "tuple" or kind.startswith("complex"):
        raise StanError(f"{label}: tuples and complex numbers are not supported as data.")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"it holds {array.dtype.name} values" if array.ndim else repr(value))
        array = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise StanError(f"{label} must be a rectangular array of real numbers: {error}") from None
    if array.size == 0 and 0 in shape and min(shape) == 0:
        array = array.reshape(shape)
    if array.shape != shape:
        hint = " It looks transposed." if array.shape[::-1] == shape else ""
        raise StanError(f"{label} must have shape {shape}, but has shape {array.shape}.{hint}")
    if kind != "int":
        return array
    if (wrong := (array != np.round(array)) | (np.abs(array) >= 2**31)).any():
        raise StanError(f"{label} must hold 32-bit integers, but holds {array[wrong].flat[0]}.")
    return array.astype(np.int64)


def _encode(array: Array) -> str:
    if array.size == 0:
        return "[]"
    if not np.isfinite(array).all():
        words = array.astype(object)
        words[np.isnan(array)] = "NaN"
        words[array == np.inf] = "Inf"
        words[array == -np.inf] = "-Inf"
        return orjson.dumps(words.tolist()).decode()
    value = np.ascontiguousarray(array) if array.ndim else array.item()
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _evaluate(expression: str, data: Mapping[str, Array]) -> int:
    """Integer arithmetic on scalars. Raises LookupError on anything else."""
    tokens = re.findall(r"%/%|[=!]=|\w+|\S", expression)[::-1]

    def operand() -> int:
        token = tokens.pop()
        if token == "(":
            value = chain(0)
            if tokens.pop() != ")":
                raise LookupError(expression)
            return value
        if token.isdigit():
            return int(token)
        if data[token].ndim:
            raise LookupError(expression)
        return int(data[token])

    def chain(level: int) -> int:
        if level == len(_OPERATORS):
            return operand()
        value = chain(level + 1)
        while tokens and tokens[-1] in _OPERATORS[level]:
            operator, right = tokens.pop(), chain(level + 1)
            if operator in ("==", "!="):
                value = int((value == right) == (operator == "=="))
            elif operator in "+-":
                value += right if operator == "+" else -right
            elif operator == "*":
                value *= right
            else:
                quotient = int(value / right)  # Stan rounds towards zero.
                value = value - quotient * right if operator == "%" else quotient
        return value

    result = chain(0)
    if tokens:
        raise LookupError(expression)
    return result


def _ask_stan(
    source: Source, sizes: Sequence[str], data: Mapping[str, Array], transformed: bool
) -> tuple[int, ...]:
    """Evaluate sizes in what is left of the program when all that comes after them is erased."""
    kept = ("functions", "data", "transformed data") if transformed else ("functions", "data")
    for block, (start, _, end) in source.blocks().items():
        if block not in kept:
            source = source.erase(start, end + 1)
    declarations = source.declarations("data")
    for item in declarations:
        if item.name not in data:
            source = source.erase(*item.span)
    probe = source.extend("parameters", "real stancorr_unused;", at_start=True).extend(
        "generated quantities",
        f"array[{len(sizes)}] int stancorr_sizes = {{{', '.join(sizes)}}};",
        at_start=True,
    )
    model = load_model(probe, "The data", to_json(data), "stanli")
    values = model.param_constrain(np.zeros(1), include_gq=True, rng=model.new_rng(1))
    return tuple(int(value) for value in values[1:])
