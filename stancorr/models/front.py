"""What `DynamicModel` and `StudyModel` have in common: the calls that sample."""

import json
import os
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast

from stancorr.design import Design, warn_if_subjects_ignored
from stancorr.inputs.recording import Recording
from stancorr.run.options import USUAL_TUNE, Nuts, Sampling

from .choice import Choices, Model, choose
from .extension import until_converged

if TYPE_CHECKING:
    from stancorr.results.fit import Fit

FitType = TypeVar("FitType", bound="Fit")


class CurveModel(Generic[FitType]):
    """A model of correlations over time."""

    _model: Model
    _cautions: tuple[str, ...] = ()
    _history: dict[str, tuple[str, ...]] | None = None

    @property
    def weight(self) -> float:
        """The likelihood's weight: about the share of the observations that is independent."""
        return self._model.weight

    def __repr__(self) -> str:
        return "\n".join([self._model.describe(), *(f"Warning: {c}" for c in self._cautions)])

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
        judge: Literal["auto", "stan"] = "auto",
    ) -> FitType:
        """Draw from the posterior, and warn if the chains have not converged.

        Parameters
        ----------
        seed
            The same seed gives the same draws, for any ``cores`` or ``executor``.
        tune
            Warm-up iterations for each chain.
        draws
            Kept draws for each chain. By default it keeps 1,000, and if they have not converged it
            doubles the chains' length, up to 16,000 iterations, and thins them.
        cores, executor
            How many local processes to use (by default all), or a ``concurrent.futures`` executor
            or Dask client to use in their place.
        progress
            Show the time left, on a bar or in a log. By default, only in a terminal or a notebook.
        checkpoint
            A file that records the run, from which the same call resumes it.
        judge
            "auto" uses compiled code and other shortcuts where Stan confirms them, and lets Stan
            audit them as the chains run. With "stan", the program judges every iteration, on all
            the data.
        """
        options = Sampling(seed, chains, tune, draws, cores, progress, executor, checkpoint, judge)
        return self._sample(self._model, options)

    def sample_prior(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 300,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
    ) -> FitType:
        """Draw from the prior, with the same sampler and no likelihood."""
        options = Sampling(seed, chains, tune, draws, cores, progress, prior_only=True)
        return self._sample(self._model, options)

    def sample_nuts(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        tune: int = 500,
        draws: int = 1000,
        cores: int | None = None,
        progress: bool | None = None,
        engine: Literal["auto", "cmdstan", "stanli"] = "auto",
        target_accept: float = 0.9,
        max_depth: int = 10,
    ) -> FitType:
        """Sample the same program with Stan's NUTS, in non-centred unconstrained coordinates.

        This is a check on `sample`, for small models. "auto" uses CmdStan if it is installed.
        """
        options = Nuts(seed, chains, tune, draws, cores, progress, engine, target_accept, max_depth)
        self._model.check_memory(4 * options.chains * options.draws, options.processes)
        return self._fit(self._model.sample_nuts(options))

    def _sample(self, model: Model, options: Sampling) -> FitType:
        model.check_memory(options.chains * options.draws, options.processes)
        return self._fit(until_converged(model.sample, options))

    def _fit(self, fit: "Fit") -> FitType:
        reported = {"warnings": self._cautions, "data": self._history}
        if reported := {name: value for name, value in reported.items() if value}:
            fit.idata.attrs["settings"] = json.dumps(fit.settings | reported)
        fit.warn_if_unconverged()
        return cast(FitType, fit)

    def _build(self, recording: Recording, design: Design | None, choices: Choices) -> None:
        """Its fits remember how the recording was read and prepared."""
        warn_if_subjects_ignored(recording, design)
        if recording.steps or recording.notes:
            self._history = {"steps": recording.steps, "notes": recording.notes}
        self._model, self._cautions, self._shared = choose(recording, design, choices)
