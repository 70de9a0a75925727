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
    def active(self) -> list[int]:
        """The numbers of the processes that are inferred."""
        return [g for g, name in enumerate(PROCESSES) if getattr(self, name)]

    @property
    def blocks(self) -> dict[str, Block]:
        """The processes that are inferred, by name."""
        return {PROCESSES[g]: Block(PROCESSES[g], g, g, len(PROCESSES) + g) for g in self.active}

    @property
    def processes(self) -> tuple[Process, Process, Process]:
        """All three. The Stan program keeps hyperparameters even for one that is plugged in."""
        return self.mean or Process(), self.sd or Process(), self.corr

    @property
    def spheres(self) -> Spheres:
        if self.covariance:
            return Spheres(self.n_mu + self.n_tau + self.n_entries, np.zeros(0, dtype=np.int64))
        return Spheres(self.n_mu + self.n_tau, self.structure.sizes)

    @property
    def process_of_curves(self) -> Array:
        return np.repeat(np.arange(3), [self.n_mu, self.n_tau, self.n_entries])

    @property
    def prior_mean(self) -> Array:
        mean = np.zeros(len(self.process_of_curves))
        mean[self.n_mu + self.n_tau + self.structure.diagonal] = 1
        return mean

    @property
    def free_curves(self) -> Array:
        """How many curves each process's normalising constant counts."""
        sizes, rows = self.structure.sizes, self.n_entries
        if not self.covariance:
            rows = sizes[sizes > 1].sum() if self.count_all else rows - len(sizes)
        return np.array([self.n_mu, self.n_tau, rows])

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

    def stan_data(self) -> dict[str, Any]:
        """Everything that stan/lib/dynamic_data.stan declares."""
        kernels = self.kernels
        amplitudes = [p.amplitude for p in self.processes]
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
            "order": kernels.order,
            "power": kernels.power,
            "nugget": kernels.nugget,
            "level": kernels.level,
            "free": self.free_curves,
            "row_free": self.row_free,
            "n_spans": len(kernels.span),
            "span": kernels.span,
            "span_at": kernels.span_at + 1,
            "amplitude_location": [math.log(a.median) for a in normal],
            "amplitude_spread": [a.log_sd for a in normal],
            "gamma_shape": [shape for shape, _ in gamma],
            "gamma_scale": [scale for _, scale in gamma],
            "length_location": [math.log(p.length_scale.median) for p in self.processes],
            "length_spread": [p.length_scale.log_sd for p in self.processes],
        }
