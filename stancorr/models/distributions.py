"""What a user can set about a Gaussian process: its kernel and its hyperpriors."""

import math
from dataclasses import dataclass, field
from numbers import Real


def _require_positive(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(
                f"{type(owner).__name__}'s {name} must be a positive number, but is {value!r}."
            )


@dataclass(frozen=True)
class Matern:
    """The Matérn kernel in Markov form, whose cost is linear in the number of time points.

    ``smoothness`` is 0.5 (rough), 1.5 or 2.5 (smooth).
    """

    smoothness: float = 2.5

    def __post_init__(self) -> None:
        if self.smoothness not in (0.5, 1.5, 2.5):
            raise ValueError(
                f"Matern's smoothness must be 0.5, 1.5 or 2.5, but is {self.smoothness!r}."
            )

    def __str__(self) -> str:
        return f"Matern({round(2 * self.smoothness)}/2)"


@dataclass(frozen=True)
class PoweredExponential:
    """The paper's kernel, exp(−½ (|t − t'| / length)^power), plus ``nugget`` on the diagonal.

    Its cost is cubic in the number of time points.
    """

    power: float = 2.0
    nugget: float = 1e-5

    def __post_init__(self) -> None:
        _require_positive(self, "power", "nugget")
        if self.power > 2:
            raise ValueError(
                f"PoweredExponential's power must be at most 2, but is {self.power}: "
                "a higher one gives no valid covariance."
            )

    def __str__(self) -> str:
        return f"PoweredExponential(power={self.power:g}, nugget={self.nugget:g})"


@dataclass(frozen=True)
class LogNormal:
    """A hyperprior under which the logarithm is normal, with this ``log_sd``."""

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        _require_positive(self, "median", "log_sd")

    def __str__(self) -> str:
        return f"LogNormal(median={self.median:.3g}, log_sd={self.log_sd:.3g})"


@dataclass(frozen=True)
class InverseGamma:
    """The paper's hyperprior on γ, the square of the amplitude."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        _require_positive(self, "shape", "scale")

    def __str__(self) -> str:
        return f"InverseGamma(shape={self.shape:g}, scale={self.scale:g})"


@dataclass(frozen=True, kw_only=True)
class Process:
    """A Gaussian-process prior with covariance amplitude² kernel(t, t') + level².

    Parameters
    ----------
    kernel
        Shape of the correlation between time points.
    amplitude
        Hyperprior on the size of the fluctuations, for standardised channels.
    length_scale
        Hyperprior on how slowly they change, as a fraction of the recording's duration.
    level
        Prior sd of the constant about which the curve fluctuates; 0 for none.
    per_row
        For ``corr``: give each row of the Cholesky factor its own amplitude and length scale, so
        that a few pairs can change fast among many steady ones.
    """

    kernel: Matern | PoweredExponential = field(default_factory=Matern)
    amplitude: LogNormal | InverseGamma = field(default_factory=lambda: LogNormal(0.2, 1.5))
    length_scale: LogNormal = field(default_factory=lambda: LogNormal(0.2, 1.0))
    level: float = 1.0
    per_row: bool = False

    def __post_init__(self) -> None:
        for name, kinds in (
            ("kernel", (Matern, PoweredExponential)),
            ("amplitude", (LogNormal, InverseGamma)),
            ("length_scale", (LogNormal,)),
        ):
            if not isinstance(getattr(self, name), kinds):
                allowed = " or ".join(f"stancorr.{kind.__name__}(...)" for kind in kinds)
                raise TypeError(f"{name} must be {allowed}, but is {getattr(self, name)!r}.")
        if not isinstance(self.per_row, bool):
            raise TypeError(f"per_row must be True or False, but is {self.per_row!r}.")
        if self.level != 0:
            _require_positive(self, "level")
