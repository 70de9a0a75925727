"""The dynamic model: what a user builds, prints and samples."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from stancorr.geometry.structure import Groups, build_structure
from stancorr.inputs.checks import check_recording
from stancorr.inputs.reading import as_recording
from stancorr.models.distributions import (
    InverseGamma,
    LogNormal,
    Matern,
    PoweredExponential,
    Process,
)
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.run.driver import whole_number
from stancorr.run.workers import usable_cores

from .channel_order import warn_if_correlated_outside
from .prepared import Prepared
from .shared_kernel import SharedKernelModel
from .units import choose_units

_INFERRED = Process()


class DynamicModel:
    """Mean, sd and correlations that change over time, each under a Gaussian-process prior.

    Parameters
    ----------
    y
        Shape (trials, time, channels) or (time, channels), with NaN for missing values; or a
        DataFrame, DataArray, MNE Epochs, `Recording` or file.
    times, channels
        The time of each point, even or not, and the name of each channel.
    prior
        "shared" gives all correlations one amplitude and one length scale.
    band
        Keep this many diagonals of the Cholesky factor, the main one included: channels that are
        ``band`` or more places apart are uncorrelated.
    groups
        Lists of channels. Different groups are independent.
    mean, sd, corr
        A `Process` to infer. ``mean`` and ``sd`` can also be known numbers, and ``sd`` can be
        "steady" (one estimate per channel) or "empirical" (across trials at each time).
    kernel
        One kernel for all three processes.
    covariance
        Put the ``corr`` process on the unnormalised factor of the covariance, in place of separate
        sd and correlation processes.
    likelihood
        "normal" or "student-t".
    weight
        Multiplies the log likelihood, to allow for dependent noise: "auto" estimates it from the
        data, and None or 1 treats all observations as independent.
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
        band: int | None = None,
        groups: Groups | None = None,
        mean: Process | ArrayLike = _INFERRED,
        sd: Process | ArrayLike = _INFERRED,
        corr: Process = _INFERRED,
        kernel: Matern | PoweredExponential | None = None,
        covariance: bool = False,
        likelihood: Literal["normal", "student-t"] = "normal",
        weight: Literal["auto"] | float | None = "auto",
        stan_file: str | os.PathLike[str] | None = None,
        data: Mapping[str, Any] | None = None,
        backend: Literal["stanli", "native"] = "stanli",
    ) -> None:
        _check_choice("prior", prior, ("auto", "adaptive", "shared"))
        _check_choice("likelihood", likelihood, ("normal", "student-t"))
        _check_choice("backend", backend, ("stanli", "native"))
        if not isinstance(corr, Process):
            raise TypeError(f"corr must be a stancorr.Process, but is {corr!r}.")
        if covariance and sd is not _INFERRED and not self._as_printed:
            raise ValueError("With covariance=True the factor carries the sd, so leave sd unset.")
        recording = as_recording(y, times, channels)
        structure = build_structure(recording.channels, band, groups)
        mean_known = not isinstance(mean, Process)
        check_recording(
            recording,
            mean_known=mean_known,
            coupled=None if structure.is_full else structure.coupled,
        )
        prepared = Prepared(
            recording,
            structure,
            choose_units(recording, mean, sd, standardise=not self._as_printed),
            likelihood=likelihood,
            mean="given" if mean_known else "process",
            sd="process" if isinstance(sd, Process) else sd if isinstance(sd, str) else "given",
            band=band,
            groups=None if groups is None else [list(group) for group in groups],
            backend=backend,
        )
        self._model = SharedKernelModel(
            prepared,
            mean=mean if isinstance(mean, Process) else None,
            sd=sd if isinstance(sd, Process) else None,
            corr=corr,
            kernel=kernel,
            covariance=bool(covariance),
            weight=weight,
            stan_file=stan_file,
            data=data,
            as_printed=self._as_printed,
        )
        if not structure.is_full:
            warn_if_correlated_outside(
                prepared.standard, recording.channels, structure.pairs, self.weight
            )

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

    @property
    def weight(self) -> float:
        """The likelihood's weight: about the share of the observations that is independent."""
        return self._model.weight

    def __repr__(self) -> str:
        return self._model.describe()

    def sample(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 300,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        sampler: Literal["default", "paper"] = "default",
    ) -> DynamicFit:
        """Draw from the posterior, and warn if the chains have not converged.

        Parameters
        ----------
        seed
            The same seed gives the same draws, for any ``cores`` or ``executor``.
        tune, draws
            Warm-up iterations and kept draws, for each chain.
        cores, executor
            How many local processes to use (by default all), or a ``concurrent.futures`` executor
            or Dask client to use in their place.
        progress
            Show a bar. By default, only in a terminal or a notebook.
        checkpoint
            A file that records the run, from which the same call resumes it.
        sampler
            "paper" runs the paper's Gibbs scan, which is exact but far slower.
        """
        _check_choice("sampler", sampler, ("default", "paper"))
        self._check_memory(chains, draws, cores)
        fit = self._model.sample(
            seed=seed,
            chains=chains,
            tune=tune,
            draws=draws,
            cores=cores,
            progress=progress,
            executor=executor,
            checkpoint=checkpoint,
            sampler=sampler,
        )
        return self._fit(fit)

    def sample_prior(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 300,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
    ) -> DynamicFit:
        """Draw from the prior by MCMC, with rows conditioned on their spheres, not projected."""
        self._check_memory(chains, draws, cores)
        fit = self._model.sample_prior(
            seed=seed, chains=chains, tune=tune, draws=draws, cores=cores, progress=progress
        )
        return self._fit(fit)

    def sample_nuts(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 1000,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        engine: Literal["auto", "cmdstan", "stanli"] = "auto",
        target_accept: float = 0.9,
        max_depth: int = 10,
    ) -> DynamicFit:
        """Sample the same program with Stan's NUTS, in non-centred unconstrained coordinates.

        This is a check on `sample`, for small models. "auto" uses CmdStan if it is installed.
        """
        self._check_memory(chains, 4 * whole_number("draws", draws, 1), cores)
        fit = self._model.sample_nuts(
            seed=seed,
            chains=chains,
            tune=tune,
            draws=draws,
            cores=cores,
            progress=progress,
            engine=engine,
            target_accept=target_accept,
            max_depth=max_depth,
        )
        return self._fit(fit)

    def _check_memory(self, chains: int, draws: int, cores: int | None) -> None:
        chains, draws = whole_number("chains", chains, 1), whole_number("draws", draws, 1)
        cores = None if cores is None else whole_number("cores", cores, 1)
        self._model.check_memory(chains * draws, usable_cores(cores, chains))

    def _fit(self, fit: DynamicFit) -> DynamicFit:
        fit.warn_if_unconverged()
        return fit


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}.")
