"""The dynamic model: what a user builds, prints and samples."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from stancorr.geometry.structure import Groups
from stancorr.inputs.reading import for_analysis
from stancorr.models.distributions import (
    InverseGamma,
    LogNormal,
    Matern,
    PoweredExponential,
    Process,
)
from stancorr.run.options import USUAL_TUNE, Sampling

from .choice import INFERRED, Choices
from .front import CurveModel
from .rhythm import Frequencies

if TYPE_CHECKING:
    from stancorr.results.dynamic_fit import DynamicFit


class DynamicModel(CurveModel["DynamicFit"]):
    """Correlations, means and sds that change over time.

    Parameters
    ----------
    y
        Shape (trials, time, channels) or (time, channels), with NaN for missing values; or a
        DataFrame, DataArray, MNE Epochs, `Recording` or file.
    times, channels
        The time of each point, even or not, and the name of each channel.
    frequencies
        A band in Hz, like (8, 13), to fit the coupling of that rhythm: see `DynamicFit.coupling`.
        Do not filter first. The evoked response is taken out, unless ``mean`` is 0.
    measure
        What such a fit shows by default, "lagged" if not given. It holds every other measure too,
        except that "envelope" is a fit of its own.
    prior
        "adaptive" gives each pair a steady level, smooth change and episodes of its own. "shared"
        gives all pairs one Gaussian process, which ``corr``, ``kernel``, ``covariance`` and a
        `Process` for ``mean`` or ``sd`` describe. "auto" is "adaptive", unless one of those is
        given or the data are one or two series of more than 2,048 times.
    rank
        For many channels: keep every steady correlation, and let them change along this many
        spatial patterns.
    band
        Keep this many diagonals of the Cholesky factor, the main one included: channels that are
        ``band`` or more places apart are uncorrelated.
    groups
        Lists of channels. Different groups are independent.
    mean, sd, corr
        Inferred by default. ``mean`` and ``sd`` can be known numbers, and ``sd`` can be "steady"
        (one estimate per channel) or "empirical" (across trials at each time). Each can be a
        `Process` of the shared prior. ``corr="steady"`` fits one matrix for all times.
    kernel
        One kernel for all three processes.
    covariance
        Put the ``corr`` process on the unnormalised factor of the covariance, in place of separate
        sd and correlation processes.
    likelihood
        "normal" or "student-t".
    weight
        "auto" allows for dependent noise, as far as the data show any. A number multiplies the log
        likelihood instead, and None or 1 treats all observations as independent.
    stan_file, data
        An edited copy of a shipped program, and any further data that it declares.
    backend
        "stanli", which needs no compiler, or "native" for a compiled BridgeStan model.
    """

    _as_printed = False  # the paper's model: no standardising, and its count of coordinates

    def __init__(
        self,
        y: Any,
        times: Any = None,
        channels: Sequence[str] | None = None,
        *,
        prior: Literal["auto", "adaptive", "shared"] = "auto",
        frequencies: Frequencies | None = None,
        measure: str | None = None,
        rank: int | None = None,
        band: int | None = None,
        groups: Groups | None = None,
        mean: Process | ArrayLike = INFERRED,
        sd: Process | ArrayLike = INFERRED,
        corr: Process | Literal["steady"] = INFERRED,
        kernel: Matern | PoweredExponential | None = None,
        covariance: bool = False,
        likelihood: Literal["normal", "student-t"] = "normal",
        weight: Literal["auto"] | float | None = "auto",
        stan_file: str | os.PathLike[str] | None = None,
        data: Mapping[str, Any] | None = None,
        backend: Literal["stanli", "native"] = "stanli",
    ) -> None:
        choices = Choices.among(locals() | {"as_printed": self._as_printed})
        if not isinstance(corr, Process) and not (isinstance(corr, str) and corr == "steady"):
            raise TypeError(f"corr must be a stancorr.Process or 'steady', but is {corr!r}.")
        self._build(for_analysis(y, times, channels), None, choices)

    @classmethod
    def paper(
        cls,
        y: Any,
        times: Any = None,
        channels: Sequence[str] | None = None,
        *,
        a: ArrayLike = (1, 1, 1),
        b: ArrayLike = (1, 0.1, 0.2),
        m: ArrayLike = (0, 0, 0),
        V: ArrayLike = (1, 1.2, 2),
        band: int | None = None,
        mean: ArrayLike | None = None,
        sd: ArrayLike | None = None,
        covariance: bool = False,
    ) -> Self:
        """The model exactly as Lan et al. print it, faults included.

        Each process has the kernel γ (exp(−½ (t − t')² / ρ²) + 1e-5 I), with γ ~ InverseGamma(a, b)
        and log ρ ~ Normal(m, variance V). Give each setting once, or for (mean, sd, correlation);
        the defaults are those of the paper's LFP analysis. Data and times are used as they are,
        and times default to 1/N, ..., 1. ``mean`` and ``sd`` plug in known values.
        """
        try:
            table = np.array([np.broadcast_to(np.asarray(x, float), 3) for x in (a, b, m, V)])
        except ValueError:
            raise ValueError("a, b, m and V must each be one number or three.") from None
        processes = [
            Process(
                kernel=PoweredExponential(),
                amplitude=InverseGamma(shape, scale),
                length_scale=LogNormal(math.exp(location), math.sqrt(max(variance, 0))),
                level=0,
            )
            for shape, scale, location, variance in table.T.tolist()
        ]
        if times is None and isinstance(y, np.ndarray) and y.ndim > 1:
            times = np.arange(1, y.shape[-2] + 1) / y.shape[-2]
        model = cls.__new__(cls)
        model._as_printed = True
        cls.__init__(
            model,
            y,
            times,
            channels,
            prior="shared",
            band=band,
            mean=processes[0] if mean is None else mean,
            sd=processes[1] if sd is None else sd,
            corr=processes[2],
            covariance=covariance,
            weight=None,
        )
        return model

    def sample(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = USUAL_TUNE,
        draws: int | None = None,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        sampler: Literal["default", "paper"] = "default",
        judge: Literal["auto", "stan"] = "auto",
    ) -> "DynamicFit":
        """Draw from the posterior, and warn if the chains have not converged.

        ``sampler="paper"`` runs the paper's Gibbs scan, which is exact but far slower. It is a
        sampler for the shared prior, so it makes ``prior="auto"`` mean that one.
        `StudyModel.sample` describes the other options.
        """
        options = Sampling(seed, chains, tune, draws, cores, progress, executor, checkpoint, judge)
        model = self._model
        if sampler == "paper":
            if self._shared is None:
                raise ValueError(
                    "sampler='paper' samples only the shared prior. Build the model with "
                    "prior='shared', or leave sampler unset."
                )
            model = self._shared()
        return self._sample(model, replace(options, sampler=sampler))
