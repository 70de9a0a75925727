"""What a fit can report. A row of `QUANTITIES` gives its table, contrast, plot and report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from stancorr.types import Array

# A channel, or the two channels of a pair.
Label = tuple[str, ...]
UNBOUNDED = (-math.inf, math.inf)


class Band(NamedTuple):
    """A posterior mean and a credible interval."""

    mean: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Quantity:
    """A number for each pair or channel, in each draw, cell and time.

    Attributes
    ----------
    name, title
        What users type, and what a sentence calls it.
    needs, formula
        The formula takes draws of the quantities that it needs, in that order. In a pair's
        formula, a channel's quantity arrives twice: for ``a``, then for ``b``. A quantity
        without a formula is stored by the model.
    range, null
        ``null`` is the value that means "nothing there", if any does.
    variable
        Its name in ``idata``, if that is not ``name``.
    of
        With "matrix" it belongs to pairs, but its formula takes and returns whole matrices.
    diagonal
        What a channel has with itself: a number, or the name of a channel's quantity.
    directed
        Whether it changes sign when ``a`` and ``b`` swap.
    circular
        Whether the ends of its range are the same point. A band may then reach past them.
    note
        What the report says that it does and does not show.
    advice
        How to get a fit that stores it.
    """

    name: str
    title: str
    needs: tuple[str, ...] = ()
    formula: Callable[..., Array] | None = None
    range: tuple[float, float] = (-1.0, 1.0)
    null: float | None = 0.0
    variable: str = ""
    of: Literal["pairs", "channels", "matrix"] = "pairs"
    diagonal: float | str = 1.0
    directed: bool = False
    circular: bool = False
    note: str = ""
    advice: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "variable", self.variable or self.name)

    def __reduce_ex__(self, protocol: Any) -> Any:  # A formula need not pickle.
        return (named, (self.name,)) if self.formula else super().__reduce_ex__(protocol)

    @property
    def heading(self) -> str:
        return self.title[0].upper() + self.title[1:]

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def two_sided(self) -> bool:
        """Whether it can lie on either side of its null. If not, every band excludes the null."""
        return self.null is not None and self.range[0] < self.null < self.range[1]

    def stored(self) -> list["Quantity"]:
        """The stored quantities that it comes from."""
        return [part for name in self.needs for part in named(name).stored()] or [self]

    def difference(self) -> "Quantity":
        """The quantity that a difference between two of its values is."""
        reach = self.span / 2 if self.circular else self.span
        shape: dict[str, Any] = {"directed": self.directed, "circular": self.circular}
        return Quantity(self.name, self.title, range=(-reach, reach), diagonal=0.0, **shape)

    def gathered(self, values: Array, axis: int | tuple[int, ...]) -> Array:
        """Angles are moved by whole turns to lie around their mean, which lies in the range.

        Means, quantiles and diagnostics along ``axis`` then work as for any other number.
        """
        if not self.circular:
            return values
        turn = self.span
        centre = np.angle(np.exp(2j * np.pi / turn * values).sum(axis, keepdims=True))
        values = values - turn * np.round(values / turn - centre / (2 * np.pi))
        return values - turn * ((values.mean(axis, keepdims=True) - self.range[0]) // turn)

    def side(self, band: Band) -> Array:
        """1 where a band lies above the null, -1 below, and 0 where it holds it or cannot tell."""
        if not self.two_sided:
            return np.zeros(band.mean.shape, int)
        # Rounding alone must not make a constant differ from itself.
        lower, upper = band.lower - self.null - 1e-12, band.upper - self.null + 1e-12
        side = (lower > 0).astype(int) - (upper < 0)
        return side * (np.maximum(upper, -lower) < self.span) if self.circular else side


def partial_correlation(matrices: Array) -> Array:
    """-P[a, b] / sqrt(P[a, a] P[b, b]), where P is the inverse of a real or Hermitian matrix."""
    try:
        precision = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        precision = np.full_like(matrices, np.nan)
    diagonal = np.diagonal(precision, axis1=-2, axis2=-1).real
    if not (diagonal > 0).all():
        raise ValueError(
            "Some draws of the correlation matrix are singular, so they have no partial "
            "correlations. If one channel is a sum of others, as under an average "
            "reference, fit again without it."
        )
    scale = np.sqrt(diagonal)
    return precision / (-scale[..., :, None] * scale[..., None, :])


_SAME_INSTANT = (
    "A correlation here is between two channels at the same instant. It does not show that one "
    "drives the other, and in EEG or MEG a shared source or reference can produce it."
)
_SPREAD: dict[str, Any] = {"range": (0.0, math.inf), "null": None, "of": "channels"}

QUANTITIES = [
    Quantity("correlation", "correlation", variable="corr", note=_SAME_INSTANT),
    Quantity(
        "partial_correlation",
        "partial correlation",
        ("correlation",),
        partial_correlation,
        variable="partial",
        of="matrix",
        note=f"A partial correlation holds all the other fitted channels fixed. {_SAME_INSTANT}",
    ),
    Quantity(
        "covariance",
        "covariance",
        ("correlation", "sd"),
        lambda corr, sd_a, sd_b: corr * sd_a * sd_b,
        UNBOUNDED,
        variable="cov",
        diagonal="variance",
    ),
    Quantity("mean", "mean", range=UNBOUNDED, null=None, of="channels"),
    Quantity("sd", "standard deviation", **_SPREAD),
    Quantity("variance", "variance", ("sd",), np.square, **_SPREAD),
]


def named(name: str) -> Quantity:
    """The row with this name, or this variable."""
    for row in QUANTITIES:
        if name in (row.name, row.variable):
            return row
    names = ", ".join(row.name for row in QUANTITIES)
    raise ValueError(f"The quantity must be one of {names}, not {name!r}.")
