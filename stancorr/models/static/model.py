"""One covariance matrix for all observations."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stancorr.bridge.program import Program, StanError, stan_path
from stancorr.memory import require_memory
from stancorr.models.distributions import LogNormal
from stancorr.models.edits import changed_lines
from stancorr.priors import LKJ, MultiLogNormal, MultiNormal, Prior, arguments
from stancorr.priors.factors import CovariancePrior
from stancorr.priors.rows import RowKind
from stancorr.results.fit import Fit, build_tree, pair_coords
from stancorr.run.driver import Run
from stancorr.types import Array

from .embedding import embed
from .guesses import choose_frame, choose_start
from .observations import read_observations
from .sampling import SphereSampling
from .target import Jumps, Target
from .zeros import Pairs, read_zeros

SCHEMES = ("correlation", "covariance")
_INTERNAL = ("Q", "L", "factor", "log_radius", "log_sd_ratio", "mean_shift")
_RENAMED = {"corr": "corr", "sigma": "sd", "mu": "mean"}
_MOST_REFLECTIONS = 64
_SLICES = 4
# The values of static.stan's ``prior`` that are densities of the matrix, whatever its factor.
_MATRIX_PRIORS = (1, 2, 4, 5)
# With fewer observations than this beyond the channels, the chain comes near singular matrices,
# where the likelihood falls steeply and a long step diverges.
_AMPLE = 50
# For each entry of the matrix: 400 draws, and Stan's working memory.
_LEAST_BYTES = 8 * 400 + 1100


class StaticModel(SphereSampling):
    """y[n] ~ Normal(mean, diag(sd) L L' diag(sd)), with the rows of L on unit spheres.

    Parameters
    ----------
    y
        (observations, channels). With no rows, the posterior is the prior.
    prior
        One of `stancorr.priors`; by default LKJ(1).
    mean
        A known number or vector, a `MultiNormal` prior, or None to infer it under a flat prior.
    sd
        A fixed number or vector, "empirical" to fix it at the sample's, or a `MultiLogNormal` or
        `LogNormal` prior. With None, log sd is normal about the sample's, with sd 1, unless
        ``prior`` is a Wishart or an inverse-Wishart, which covers the sds too.
    zeros
        Pairs of channels whose correlation is exactly zero, such as ``[("a", "c")]``. The prior
        is conditioned on that. The fit holds the other pairs, and its matrices show the zeros.
    scheme
        "correlation" puts a row prior on the unit rows of L. "covariance" puts it on the rows of
        diag(sd) L, whose spheres have radius sd.
    stan_file, data
        An edited copy of ``stan_path("static.stan")``, and any data that it adds.
    backend
        "stanli" needs no compiler. "native" compiles the program with BridgeStan.
    """

    _default_tune = 300
    _default_accept = 0.95

    def __init__(
        self,
        y: Any,
        *,
        prior: Prior | None = None,
        mean: Any = None,
        sd: Any = None,
        channels: Sequence[str] | None = None,
        zeros: Pairs | None = None,
        scheme: str = "correlation",
        stan_file: str | os.PathLike[str] | None = None,
        data: Mapping[str, Any] | None = None,
        backend: str = "stanli",
    ) -> None:
        self.y, self.channels = read_observations(y, channels)
        size = len(self.channels)
        subject = f"Even a short fit of {size:,} channels"
        require_memory(_LEAST_BYTES * size**2, subject, "Select fewer channels.")
        self.prior = LKJ(1) if prior is None else prior
        if not isinstance(self.prior, Prior):
            raise TypeError(f"prior must come from stancorr.priors, such as LKJ(2), not {prior!r}.")
        if scheme not in SCHEMES:
            raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}.")
        self.scheme = scheme
        shipped = Program.from_file(stan_path("static.stan"))
        self._program = Program.from_file(stan_file) if stan_file else shipped
        self._changes = changed_lines(shipped, self._program) if stan_file else []
        self._lines: dict[str, str] = {}
        self._zeros = read_zeros(zeros, self.channels)
        self._pairs = np.nonzero(np.tril(~self._zeros, -1))
        values = self._stan_data(mean, sd)
        if clash := sorted(set(data or {}) & set(values)):
            raise ValueError(f"data must not hold {clash[0]!r}, which StaticModel supplies.")
        if stray := [name for name in data or () if name not in self._program.data_names]:
            raise ValueError(
                f"data holds {stray[0]!r}, which {self._program.name} does not declare. Add it to "
                "the data block of a copy, and pass that as stan_file."
            )
        self._require(("Q",), self._program.parameter_names)
        embedding = embed(
            self._program, values | dict(data or {}), ["Q"], {}, {"Q": values["is_zero"]}
        )
        bound = embedding.rewrite(unconstrained=False).bind(embedding.data, backend)
        self._require(tuple(_RENAMED), tuple(bound.shapes))
        self._check_shapes(bound.shapes)
        rows = embedding.spheres[0].indices(bound)
        reflections = [
            np.array([rows[i - 1][k] for i, k in entries])
            for entries in self.prior.reflections(len(self.channels))
        ]
        self._settings = {"scheme": scheme} | {
            name: arguments.plain(value)
            for name, value in (("prior", self.prior), ("mean", mean), ("sd", sd))
        }
        if self._zeros.any():
            self._settings["zeros"] = self._zero_names()
        self._extra_data = {name: embedding.data[name] for name in data or ()}
        self._fixed = {"mu": values["mean_prior"] == 0, "sigma": values["sd_prior"] == 0}
        self._target = Target(
            embedding,
            bound,
            backend,
            start=choose_start(bound, rows, values),
            jumps=Jumps(
                reflections,
                min(2 * len(reflections), _MOST_REFLECTIONS),
                # A posterior that fits a frame has one mode.
                0 if values["framed"] else _SLICES,
            ),
            near_normal=values["framed"] and values["N"] >= values["D"] + _AMPLE,
            hide=_INTERNAL,
        )

    def __repr__(self) -> str:
        count, size = self.y.shape
        rows = "L" if self.scheme == "correlation" else "diag(sd) L"
        subject = "Σ" if isinstance(self.prior, CovariancePrior) else rows
        lines = [
            f"StaticModel: {count} observations of {size} channels",
            "y[n] ~ Normal(mean, Σ),  Σ = diag(sd) L L' diag(sd)",
            f"{subject} ~ {self.prior!r}",
            *self._lines.values(),
        ]
        if self._changes:
            lines.append(f"with any changes made in {self._program.name}:")
            lines += [f"  {line}" for line in self._changes]
        return "\n  ".join(lines)

    def _require(self, names: Sequence[str], present: Sequence[str]) -> None:
        if missing := [name for name in names if name not in present]:
            raise StanError(
                f"{self._program.name} must keep the variable {missing[0]!r} of static.stan. "
                "For a program of another form, use SphereModel."
            )

    def _check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """The fit reports the program's own variables, so it must be able to label them."""
        size = len(self.channels)
        for name, length in (("corr", len(self._pairs[0])), ("sigma", size), ("mu", size)):
            if shapes[name] != (length,):
                raise StanError(
                    f"{self._program.name} must keep {name} a vector of length {length}, as in "
                    f"static.stan, but it has shape {shapes[name]}. Give yours another name."
                )

    def _zero_names(self) -> list[list[str]]:
        return [[self.channels[i] for i in pair] for pair in np.argwhere(np.triu(self._zeros))]

    def _zero_data(self, values: Mapping[str, Any]) -> dict[str, Any]:
        place = values["order"] - 1
        is_zero = np.tril(self._zeros[np.ix_(place, place)])
        if is_zero.any():
            if values["prior"] not in _MATRIX_PRIORS:
                raise ValueError(
                    f"zeros cannot be combined with {self.prior!r}. Use LKJ(eta) with eta of 0.5 "
                    "or more, MarginallyUniform, Wishart or InverseWishart."
                )
            if "is_zero" not in self._program.data_names:
                raise StanError(
                    f"{self._program.name} does not declare is_zero, so it cannot take zeros. "
                    'Make your edits in a new copy of stan_path("static.stan").'
                )
            pairs = ", ".join(f"corr({a}, {b})" for a, b in self._zero_names())
            self._lines["zeros"] = f"given {pairs} = 0"
        return {"is_zero": is_zero.astype(int), "n_zeros": int(is_zero.sum())}

    def _stan_data(self, mean: Any, sd: Any) -> dict[str, Any]:
        count, size = self.y.shape
        values = {"N": count, "D": size, "y": self.y} | self.prior.stan_data(size)
        values |= self._zero_data(values) | self._mean_data(mean)
        residuals = self.y - values["centre"]
        root = np.transpose(np.linalg.qr(np.vstack([residuals, np.zeros((size, size))]), mode="r"))
        freedom = count - (values["mean_prior"] != 0)
        sample_sd = np.linalg.norm(root, axis=1) / np.sqrt(max(freedom, 1))
        values |= self._sd_data(sd, sample_sd if freedom > 0 and sample_sd.all() else None)
        covariance_rows = self.scheme == "covariance"
        if covariance_rows and values["sd_prior"] and values["row_prior"].max() >= RowKind.BINGHAM:
            raise ValueError(
                f"With scheme='covariance', the normalising constant of {self.prior!r} depends on "
                "sd and has no closed form. Fix sd, or use scheme='correlation'."
            )
        rows, cols = np.argsort(values["order"])[np.array(self._pairs)]
        values |= {
            "scatter_root": root,
            "pair_index": cols * size + rows + 1,
            "covariance_rows": covariance_rows,
        }
        return values | choose_frame(self.prior, values)

    def _mean_data(self, mean: Any) -> dict[str, Any]:
        count, size = self.y.shape
        location, root = np.zeros(size), np.eye(size)
        if isinstance(mean, MultiNormal):
            kind, text = 2, f"mean ~ {mean!r}"
            location, root = mean.location_and_root(size)
        elif mean is None:
            kind, text = 1, "mean ~ Flat"
            if count == 0:
                raise ValueError("With no observations, give a known mean or a MultiNormal prior.")
        else:
            known = arguments.numbers(mean, "mean, unless it is a MultiNormal,", 0, 1)
            kind, text = 0, f"mean = {arguments.brief(known)}"
            location = arguments.sized(known, size, "mean")
        self._lines["mean"] = text
        centre = self.y.mean(axis=0) if kind and count else location
        return {"centre": centre, "mean_prior": kind, "mean_location": location, "mean_root": root}

    def _sd_data(self, sd: Any, sample_sd: Array | None) -> dict[str, Any]:
        size = len(self.channels)
        joint = isinstance(self.prior, CovariancePrior)
        empirical = isinstance(sd, str) and sd == "empirical"
        if sample_sd is None and (empirical or (sd is None and not joint)):
            raise ValueError("There are too few observations to estimate an sd: give sd a prior.")
        if isinstance(sd, LogNormal):
            sd = MultiLogNormal(np.log(sd.median), sd.log_sd**2)
        location, root = np.zeros(size), np.eye(size)
        if sd is None and isinstance(self.prior, CovariancePrior):
            kind, typical = 2, np.sqrt(self.prior.scale_matrix(size).diagonal())
        elif sd is None or isinstance(sd, MultiLogNormal):
            if joint:
                raise ValueError(f"{self.prior!r} is a prior on the sds too, so leave sd unset.")
            sd = sd or MultiLogNormal(np.log(np.asarray(sample_sd)), 1.0)
            location, root = sd.location_and_root(size)
            kind, typical = 1, np.exp(location)
            self._lines["sd"] = f"sd ~ {sd!r}"
        else:
            label = "sd, unless it is 'empirical' or a prior,"
            fixed = arguments.positive(sample_sd if empirical else sd, label, 0, 1)
            kind, typical = 0, arguments.sized(fixed, size, "sd")
            self._lines["sd"] = f"sd = {arguments.brief(fixed)}"
        scale = typical if kind == 0 or sample_sd is None else sample_sd
        return {"scale": scale, "sd_prior": kind, "log_sd_location": location, "log_sd_root": root}

    def _fit(self, run: Run) -> Fit:
        draws = dict(run.draws)
        for name, fixed in self._fixed.items():
            if fixed and (draws[name] == draws[name][0, 0]).all():
                draws[name] = np.broadcast_to(draws[name][0, 0].copy(), draws[name].shape)
        posterior = {new: draws.pop(old) for old, new in _RENAMED.items()}
        return Fit(
            build_tree(
                run,
                posterior | {f"{k}_" if k in posterior else k: v for k, v in draws.items()},
                dims={
                    "corr": ["pair"],
                    "sd": ["channel"],
                    "mean": ["channel"],
                    "y": ["observation", "channel"],
                },
                coords={
                    "channel": self.channels,
                    **pair_coords(self.channels, *self._pairs),
                },
                kind="static",
                settings=self._settings | {"description": repr(self)},
                stan_source=self._program.source,
                observed={"y": self.y} if self.y.size else None,
                constant=self._extra_data,
            )
        )
