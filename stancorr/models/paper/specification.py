"""A dynamic model as the samplers see it: standardised data, a structure and three priors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stancorr.geometry.curves import Spheres
from stancorr.geometry.structure import Structure
from stancorr.gp import markov
from stancorr.gp.priors import Kernels
from stancorr.mcmc.sphere_curves.approximation.guide import Block
from stancorr.models.distributions import InverseGamma, LogNormal, Matern, Process
from stancorr.models.observations import Observations
from stancorr.types import Array

PROCESSES = ("mean", "sd", "corr")


@dataclass(frozen=True)
class Problem:
    """Channels are in the structure's order. A process that is plugged in is None.

    With ``covariance``, the factor's rows are free rather than of unit length. With
    ``count_all``, the GP's normaliser counts every entry of a unit row, as the paper does.
    """

    observations: Observations
    times: Array
    structure: Structure
    mean: Process | None
    sd: Process | None
    corr: Process
    weight: float
    covariance: bool = False
    count_all: bool = False

    def __post_init__(self) -> None:
        if any(p.per_row for p in self.processes[:2]):
            raise ValueError("per_row=True is for corr alone. Leave it out of mean and sd.")
        if self.corr.per_row and not self.kernels.is_markov:
            raise ValueError("per_row=True needs a Matern kernel for mean, sd and corr.")

    @property
    def channels(self) -> int:
        return len(self.structure.first)

    @property
    def n_mu(self) -> int:
        return self.channels if self.mean else 0

    @property
    def n_tau(self) -> int:
        return self.channels if self.sd else 0

    @property
    def n_entries(self) -> int:
        return int(self.structure.sizes.sum())

    @property
    def moving_rows(self) -> Array:
        return self.structure.sizes > (not self.covariance)

    @property
    def row_process(self) -> Array:
        """The process of each row. A row that cannot move counts with its neighbour."""
        return 1 + np.maximum(np.cumsum(self.moving_rows) * self.corr.per_row, 1)

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        """The mean's, the sd's and the rows'. Stan keeps even those that are plugged in."""
        rows = (self.corr,) * (self.row_process[-1] - 1)
        return self.mean or Process(), self.sd or Process(), *rows

    @property
    def per_row(self) -> bool:
        return len(self.processes) > len(PROCESSES)

    @property
    def active(self) -> list[int]:
        """The numbers of the processes that are inferred."""
        return np.unique(self.process_of_curves).tolist()

    @property
    def blocks(self) -> list[Block]:
        return [Block(PROCESSES[min(g, 2)], g, g, len(self.processes) + g) for g in self.active]

    @property
    def spheres(self) -> Spheres:
        if self.covariance:
            return Spheres(self.n_mu + self.n_tau + self.n_entries, np.zeros(0, dtype=np.int64))
        return Spheres(self.n_mu + self.n_tau, self.structure.sizes)

    @property
    def process_of_curves(self) -> Array:
        return np.repeat([0, 1, *self.row_process], [self.n_mu, self.n_tau, *self.structure.sizes])

    @property
    def prior_mean(self) -> Array:
        mean = np.zeros(len(self.process_of_curves))
        mean[self.n_mu + self.n_tau + self.structure.diagonal] = 1
        return mean

    @property
    def free_curves(self) -> Array:
        """How many curves each process's normalising constant counts."""
        sizes = self.structure.sizes
        if not self.covariance:
            sizes = sizes * (sizes > 1) if self.count_all else sizes - 1
        return np.r_[self.n_mu, self.n_tau, np.bincount(self.row_process, sizes)[2:]].astype(int)

    @property
    def row_free(self) -> Array:
        """Each row's free coordinates, or 0 where its normaliser gets no term for rough curves."""
        corrected = self.corr.level > 0 and not (self.covariance or self.count_all)
        return (self.structure.sizes - 1.0) * corrected

    @cached_property
    def kernels(self) -> Kernels:
        order, power, nugget = zip(
            *(
                (round(p.kernel.smoothness + 0.5), 2.0, 0.0)
                if isinstance(p.kernel, Matern)
                else (0, float(p.kernel.power), float(p.kernel.nugget))
                for p in self.processes
            ),
            strict=True,
        )
        level = [float(p.level) for p in self.processes]
        return Kernels(
            self.times,
            *markov.spans(self.times),
            *(np.array(values) for values in (order, power, nugget, level)),
        )

    def log_hyperprior(self, hyper: Array) -> Array:
        """The rows' hyperprior, at each process's log amplitude and log length scale."""
        total = np.zeros(len(self.processes))
        priors = self.corr.amplitude, self.corr.length_scale
        for x, prior in zip(hyper.reshape(2, -1), priors, strict=True):
            if isinstance(prior, InverseGamma):
                total -= 2 * prior.shape * x + prior.scale * np.exp(-2 * x)
            else:
                total -= 0.5 * ((x - math.log(prior.median)) / prior.log_sd) ** 2
        return total

    def stan_data(self) -> dict[str, Any]:
        """Everything that stan/lib/dynamic_data.stan declares."""
        kernels, three, free = self.kernels, self.processes[:3], self.free_curves
        amplitudes = [p.amplitude for p in three]
        normal = [a if isinstance(a, LogNormal) else LogNormal(1, 1) for a in amplitudes]
        gamma = [(a.shape, a.scale) if isinstance(a, InverseGamma) else (0, 0) for a in amplitudes]
        return self.observations.stan_data() | {
            "N": len(self.times),
            "D": self.channels,
            "D_mu": self.n_mu,
            "D_tau": self.n_tau,
            "sd_known": int(not (self.sd or self.covariance)),
            "t": self.times,
            "E": self.n_entries,
            "first": self.structure.first + 1,
            "diag_at": self.structure.diagonal + 1,
            "weight": self.weight,
            **{name: getattr(kernels, name)[:3] for name in ("order", "power", "nugget", "level")},
            "free": [*free[:2], free[2:].sum()],
            "row_free": self.row_free,
            "n_spans": len(kernels.span),
            "span": kernels.span,
            "span_at": kernels.span_at + 1,
            "amplitude_location": [math.log(a.median) for a in normal],
            "amplitude_spread": [a.log_sd for a in normal],
            "gamma_shape": [shape for shape, _ in gamma],
            "gamma_scale": [scale for _, scale in gamma],
            "length_location": [math.log(p.length_scale.median) for p in three],
            "length_spread": [p.length_scale.log_sd for p in three],
        }
