"""What a fit can report. A row of `QUANTITIES` gives its table, contrast, plot and report."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from stancorr.rhythms.measures import DIRECTED, FORMULAS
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
    in_cycles
        Whether formula and range are in cycles of the fit's band, and it is reported in seconds.
    over_subjects
        Whether a study reports the mean of its subjects' values, and not a typical subject's.
    on_request
        Whether only a fit that was made with this ``measure`` has it.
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
    in_cycles: bool = False
    over_subjects: bool = False
    on_request: bool = False
    note: str = ""
    advice: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "variable", self.variable or self.name)

    def __reduce_ex__(self, protocol: Any) -> Any:  # A formula need not pickle.
        listed = self.formula and self in QUANTITIES
        return (named, (self.name,)) if listed else super().__reduce_ex__(protocol)

    @property
    def heading(self) -> str:
        return self.title[0].upper() + self.title[1:]

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def style(self) -> str:
        """The format of its values in a sentence: to a hundredth of its range, or finer."""
        return f".{2 + max(0, math.ceil(-math.log10(min(self.span, 1))))}f"

    @property
    def two_sided(self) -> bool:
        """Whether it can lie on either side of its null. If not, every band excludes the null."""
        return self.null is not None and self.range[0] < self.null < self.range[1]

    def stored(self) -> list["Quantity"]:
        """The stored quantities that it comes from."""
        return [part for name in self.needs for part in named(name).stored()] or [self]

    def in_seconds(self, frequency: float) -> "Quantity":
        """For a quantity ``in_cycles``."""
        low, high = (end / frequency for end in self.range)
        formula = partial(_divided, self.formula, frequency)
        return replace(self, formula=formula, range=(low, high), in_cycles=False)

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


def _divided(formula: Any, divisor: float, *values: Array) -> Array:
    return formula(*values) / divisor


def _of_parts(formula: Callable[[Array], Array], real: Array, imaginary: Array) -> Array:
    return formula(real + 1j * imaginary)


def _coupling(name: str, title: str, note: str, formula: Any = None, **shape: Any) -> Quantity:
    """A function of a pair's coherency."""
    formula, shape = formula or FORMULAS[name], {"directed": name in DIRECTED} | shape
    parts = "correlation", "imaginary"
    return Quantity(name, title, parts, partial(_of_parts, formula), note=note, **shape)


def _angle(half_turn: float) -> dict[str, Any]:
    return {"range": (-half_turn, half_turn), "circular": True}


def _partial_coupling(name: str, title: str, **shape: Any) -> Quantity:
    return _coupling(
        f"partial_{name}",
        f"partial {title}",
        f"A partial {title} holds all the other fitted channels fixed.",
        lambda matrices: FORMULAS[name](partial_correlation(matrices)),
        of="matrix",
        **shape,
    )


_LEADS = "It is positive when the pair's first channel leads. A lead does not show a cause."
_LAGGED = (
    "Mixing two sources cannot create it or change its size, though it can turn its sign. It is "
    "blind to coupling at zero lag, and with three or more sources a change of power can move it."
)
_LEAKS = "A shared source or reference moves it, and so does a change in a source's power."
_NORMAL = "It is the value that normal signals with the fitted coherency would have."
_SIZE: dict[str, Any] = {"range": (0.0, 1.0)}
_OF_GROUPS: dict[str, Any] = {"over_subjects": True, "diagonal": 0.0}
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
    Quantity(
        "imaginary",
        "imaginary coherency",
        variable="imag",
        directed=True,
        note=f"{_LEADS} Mixing cannot create it, but a change in a source's power moves it.",
        advice="Build the model with a band, such as frequencies=(8, 13).",
    ),
    _coupling("lagged", "lagged coherence", f"{_LEADS} {_LAGGED}"),
    _coupling("unsigned", "unsigned lagged coherence", _LAGGED, **_SIZE, **_OF_GROUPS),
    _coupling("coherence", "coherence", _LEAKS, **_SIZE),
    _coupling("phase", "phase", f"It is in radians. {_LEADS} {_LEAKS}", **_angle(math.pi)),
    _coupling(
        "delay",
        "delay",
        f"It is in seconds, and known only up to whole cycles of the band's centre. {_LEADS}",
        partial(_divided, np.angle, 2 * math.pi),
        directed=True,
        in_cycles=True,
        **_angle(0.5),
    ),
    _coupling("plv", "phase-locking value", f"{_NORMAL} {_LEAKS}", **_SIZE),
    _coupling("pli", "phase-lag index", f"{_NORMAL} {_LEADS} {_LAGGED}"),
    _coupling("wpli", "weighted phase-lag index", f"{_NORMAL} {_LEADS} {_LAGGED}"),
    _partial_coupling("lagged", "lagged coherence", directed=True),
    _partial_coupling("coherence", "coherence", **_SIZE),
    Quantity(
        "envelope",
        "envelope correlation",
        variable="corr",
        on_request=True,
        note="It is that of the amplitudes, after what the channels share at zero lag was removed.",
        advice="Envelopes need a fit of their own: pass frequencies= and measure='envelope'.",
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
