"""The sampling methods that the static model and the sphere model share."""

import os
from abc import ABC, abstractmethod
from typing import Any

from stancorr.models.extension import until_converged
from stancorr.results.fit import Fit
from stancorr.run.driver import Run
from stancorr.run.options import Nuts, Sampling

from .target import Target


class SphereSampling(ABC):
    """A model whose density is a Stan program on spheres."""

    _target: Target
    _default_tune: int
    _default_accept: float

    def sample(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int | None = None,
        draws: int | None = None,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        stopping: str | None = None,
        target_accept: float | None = None,
    ) -> Fit:
        """Sample by Hamiltonian Monte Carlo along the spheres' geodesics.

        Parameters
        ----------
        seed
            The same seed gives the same draws, for any ``cores`` or ``executor``.
        tune
            Warm-up iterations a chain: by default 300 for `StaticModel` and 1,000 for
            `SphereModel`.
        draws
            Kept draws for each chain. By default it keeps 1,000, and if they have not converged it
            doubles the chains' length, up to 16,000 iterations, and thins them.
        executor
            A ``concurrent.futures`` executor or a Dask client to run the chains on.
        checkpoint
            A file that records the run as it goes. The same call resumes from it.
        stopping
            By default a trajectory ends at a U-turn, or after a quarter period where the posterior
            is near normal. "two-orthant" and "stochastic" are the paper's rules, with its identity
            metric; other parameters then move in turn.
        target_accept
            Raise it towards 1 for smaller steps if there are divergences. By default it is 0.9 for
            `SphereModel` and 0.95 for `StaticModel`.
        """
        tune = self._default_tune if tune is None else tune
        accept = self._default_accept if target_accept is None else target_accept
        options = Sampling(seed, chains, tune, draws, cores, progress, executor, checkpoint)
        fit = until_converged(
            lambda each: self._fit(self._target.sample(each, stopping, accept)), options
        )
        fit.warn_if_unconverged()
        return fit

    def sample_nuts(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 1000,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        engine: str = "auto",
        target_accept: float = 0.8,
        max_depth: int = 10,
    ) -> Fit:
        """Sample the same program with Stan's NUTS, as a baseline for `stancorr.agreement`.

        ``engine`` is "cmdstan", "stanli", or "auto" for CmdStan where it is installed. The fit's
        ``sampler`` says which ran.
        """
        options = Nuts(seed, chains, tune, draws, cores, progress, engine, target_accept, max_depth)
        fit = self._fit(self._target.sample_nuts(options))
        fit.warn_if_unconverged()
        return fit

    @abstractmethod
    def _fit(self, run: Run) -> Fit:
        """Label the draws."""
