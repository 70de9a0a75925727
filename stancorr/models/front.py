"""What `DynamicModel` and `StudyModel` have in common: their options, and the calls that sample."""

import json
import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, TypeVar, cast

from stancorr.arguments import check_choice
from stancorr.design import Design, build_design
from stancorr.geometry.structure import Groups, build_structure
from stancorr.inputs.checks import check_recording
from stancorr.inputs.reading import for_analysis
from stancorr.inputs.recording import Recording
from stancorr.models.distributions import Process
from stancorr.models.edits import ProgramOptions
from stancorr.models.low_rank.cost import warn_if_full_factor_is_slow
from stancorr.models.noise.offsets import offsets_note
from stancorr.models.units import choose_units
from stancorr.run.options import USUAL_TUNE, Nuts, Sampling
from stancorr.types import Array
from stancorr.user import stacklevel

from .channel_order import warn_if_correlated_outside
from .extension import until_converged
from .prepared import Prepared
from .rhythm import Banded, Frequencies, take_band
from .size import check_size

if TYPE_CHECKING:
    from stancorr.results.fit import Fit

FitType = TypeVar("FitType", bound="Fit")
INFERRED = Process()


class Model(Protocol):
    """A covariance structure, a design and a Stan program, with its data."""

    @property
    def weight(self) -> float: ...

    def describe(self) -> str: ...

    def check_memory(self, draws: int, workers: int) -> None:
        """Refuse a run that cannot fit in memory. ``draws`` counts over all chains."""

    def sample(self, options: Sampling) -> "Fit": ...

    def sample_nuts(self, options: Nuts) -> "Fit": ...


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

    def _take(self, y: Any, times: Any = None, channels: Any = None) -> Recording:
        """The data to fit. Its fits remember how it was read and prepared."""
        recording = for_analysis(y, times, channels)
        if recording.steps or recording.notes:
            self._history = {"steps": recording.steps, "notes": recording.notes}
        return recording

    def _noting_offsets(self, recording: Recording, replicates: Array | None) -> Recording:
        if (note := offsets_note(recording, replicates)) is None:
            return recording
        warnings.warn(note, stacklevel=stacklevel())
        self._cautions = (note,)
        return replace(recording, notes=(*recording.notes, note))

    def _build_steady(
        self,
        recording: Recording,
        design: Design | None,
        options: ProgramOptions,
        rhythm: tuple[Frequencies | None, str | None],
        mean: Any,
        **others: object,
    ) -> None:
        """``others`` are the options that a steady model lacks, true where they were given."""
        from .steady.estimates import sharing_a_mean
        from .steady.model import SteadyModel

        others |= {"likelihood": options.likelihood != "normal", "weight": options.weight != "auto"}
        if names := [name for name, given in others.items() if given]:
            raise ValueError(
                f"corr='steady' cannot be combined with {names[0]}=: it keeps every pair, has no "
                "curves, and allows for dependence and heavy tails by itself. Leave either out."
            )
        plan = design or build_design(recording, "1")
        sets = sharing_a_mean(plan)
        if banded := take_band(recording, *rhythm, mean, sets, plan.group_index):
            recording, mean = banded.recording, banded.mean
            plan = build_design(recording, plan.formula, per_sample=True)
        else:
            recording = self._noting_offsets(recording, sets)
        self._model = SteadyModel(recording, plan, options, mean, banded, is_study=bool(design))

    def _warn_if_restricted_wrongly(self, prepared: Prepared) -> None:
        if not prepared.structure.is_full:
            channels, pairs = prepared.recording.channels, prepared.structure.pairs
            warn_if_correlated_outside(prepared.standard.real, channels, pairs, self.weight)


def prepare(
    recording: Recording,
    *,
    band: int | None,
    groups: Groups | None,
    mean: Any,
    sd: Any,
    likelihood: str,
    backend: str,
    standardise: bool = True,
    cells: int = 1,
    banded: Banded | None = None,
) -> Prepared:
    """Check a recording for a model with a curve for each pair, the quick checks first."""
    check_choice("likelihood", likelihood, ("normal", "student-t"))
    check_choice("backend", backend, ("stanli", "native"))
    structure, (_, times, channels) = (
        build_structure(recording.channels, band, groups),
        recording.y.shape,
    )
    mean_known = not isinstance(mean, Process)
    warn_if_full_factor_is_slow(int(structure.sizes.max()), times)
    inferred = isinstance(mean, Process) + isinstance(sd, Process)
    check_size(times, cells * (len(structure.pair_entries) + channels * inferred))
    check_recording(
        recording,
        mean_known=mean_known,
        coupled=None if structure.is_full else structure.coupled,
        robust=likelihood == "student-t",
    )
    return Prepared(
        recording,
        structure,
        choose_units(recording, mean, sd, standardise=standardise),
        likelihood=likelihood,
        mean="given" if mean_known else "process",
        sd="process" if isinstance(sd, Process) else sd if isinstance(sd, str) else "given",
        band=band,
        groups=None if groups is None else [list(group) for group in groups],
        backend=backend,
        banded=banded,
    )


def named_processes(**options: object) -> list[str]:
    """The options that were given a `Process` of the user's own."""
    return [
        n for n, value in options.items() if isinstance(value, Process) and value is not INFERRED
    ]


def refuse_with_rank(**given: object) -> None:
    if names := [name for name, value in given.items() if value]:
        raise ValueError(
            f"rank= cannot be combined with {names[0]}=: it keeps every pair, and lets them change "
            "along spatial patterns. Leave one of the two out."
        )
