"""Checks of a prior's arguments, and how they print."""

from typing import Any

import numpy as np

from stancorr.types import Array


def numbers(value: Any, label: str, *ranks: int) -> Array:
    """A private copy of ``value`` as finite floats, with one of the given numbers of axes."""
    kinds = " or ".join(("a number", "a vector", "a square matrix")[rank] for rank in ranks)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be {kinds}, not {value!r}.") from None
    if array.ndim not in ranks or array.size == 0 or len(set(array.shape)) > 1:
        raise ValueError(f"{label} must be {kinds}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{label} must be finite, but is {value!r}.")
    return array


def positive(value: Any, label: str, *ranks: int) -> Array:
    array = numbers(value, label, *ranks)
    if array.min() <= 0:
        raise ValueError(f"{label} must be positive, but is {brief(array)}.")
    return array


def symmetric(matrix: Array, label: str) -> Array:
    size = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal()))) + np.abs(matrix)
    if (np.abs(matrix - matrix.T) > 1e-6 * size).any():
        raise ValueError(f"{label} must be symmetric.")
    return (matrix + matrix.T) / 2


def covariance(value: Any, label: str) -> Array:
    """A variance, a vector of variances or a positive-definite matrix."""
    array = numbers(value, label, 0, 1, 2)
    if array.ndim < 2:
        return positive(array, label, 0, 1)
    array = symmetric(array, label)
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{label} must be positive definite, but has an eigenvalue of "
            f"{np.linalg.eigvalsh(array)[0]:.3g}."
        ) from None
    return array


def correlation(value: Any, label: str) -> Array:
    matrix = covariance(numbers(value, label, 2), label)
    if not np.allclose(matrix.diagonal(), 1):
        raise ValueError(f"{label} must be a correlation matrix, with ones on its diagonal.")
    return matrix


def sized(array: Array, size: int, label: str) -> Array:
    """``array`` if its axes have this size, or a number repeated along a vector."""
    if array.ndim and len(array) != size:
        raise ValueError(f"{label} has shape {array.shape}, but needs {(size,) * array.ndim}.")
    return array if array.ndim else np.full(size, array)


def as_matrix(array: Array, size: int, label: str) -> Array:
    """As `sized`, with a number or a vector put on the diagonal."""
    array = sized(array, size, label)
    return array if array.ndim == 2 else np.diag(array)


def brief(value: Any) -> str:
    if not isinstance(value, np.ndarray | float):
        return repr(value)
    if np.ndim(value) == 0:
        return f"{float(value):.4g}"
    if np.ndim(value) == 1 and np.size(value) <= 6:
        return f"[{', '.join(f'{item:.4g}' for item in np.ravel(value))}]"
    return f"<{'×'.join(map(str, np.shape(value)))} array>"


def call_text(owner: object) -> str:
    """``Name(argument=value, ...)``, from the attributes that are set."""
    given = [f"{name}={brief(value)}" for name, value in vars(owner).items() if value is not None]
    return f"{type(owner).__name__}({', '.join(given)})"


def plain(value: Any) -> Any:
    """A prior or its argument in full, as dicts, lists and numbers."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list):
        return [plain(item) for item in value]
    if hasattr(value, "__dict__") and not hasattr(value, "__array__"):
        return {"name": type(value).__name__} | {k: plain(v) for k, v in vars(value).items()}
    return np.asarray(value, dtype=float).tolist()
