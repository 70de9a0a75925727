"""From the arguments of `DynamicModel` or `StudyModel` to the model that they describe.

Models other than the default are imported only by the fits that use them.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from stancorr.arguments import check_choice
from stancorr.bridge.program import Program
from stancorr.design import Design, build_design
from stancorr.geometry.structure import Groups, build_structure
from stancorr.gp.spectral import MOST_FUNCTIONS
from stancorr.inputs.checks import check_recording
from stancorr.inputs.recording import Recording
from stancorr.run.options import Nuts, Sampling
from stancorr.user import stacklevel

from .adaptive.one_cell import AdaptivePriorModel
from .adaptive.subjects import replicates
from .channel_order import warn_if_correlated_outside
from .distributions import Matern, PoweredExponential, Process
from .edits import ProgramOptions
from .low_rank.cost import warn_if_full_factor_is_slow
from .noise.influence import FEWEST_REPLICATES
from .noise.offsets import offsets_note
from .prepared import Prepared
from .rhythm import Banded, Frequencies, take_band
from .size import check_size
from .units import choose_units

if TYPE_CHECKING:
    from stancorr.results.fit import Fit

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


@dataclass(frozen=True)
class Choices:
    """`DynamicModel` documents them. ``as_printed`` asks for the paper's model, faults included."""

    program: ProgramOptions
    prior: str = "auto"
    frequencies: Frequencies | None = None
    measure: str | None = None
    rank: int | None = None
    band: int | None = None
    groups: Groups | None = None
    mean: Any = INFERRED
    sd: Any = INFERRED
    corr: Any = INFERRED
    kernel: Matern | PoweredExponential | None = None
    covariance: bool = False
    as_printed: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Choices":
        program = ProgramOptions(*(arguments[name] for name in ProgramOptions._fields))
        return cls(
            program, **{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments}
        )

    @property
    def of_shared_prior(self) -> list[str]:
        """The options in use that only the shared prior has."""
        given = {name: getattr(self, name) for name in ("mean", "sd", "corr")}
        names = [n for n, x in given.items() if isinstance(x, Process) and x is not INFERRED]
        return names + [name for name in ("kernel", "covariance") if getattr(self, name)]


class Chosen(NamedTuple):
    """``shared`` builds the same model under the shared prior, if the choices allow that."""

    model: Model
    cautions: tuple[str, ...]
    shared: Callable[[], Model] | None = None


def choose(recording: Recording, design: Design | None, choices: Choices) -> Chosen:
    """``design`` is None outside a study."""
    _refuse_clashes(choices)
    steady, plan = choices.corr == "steady", design
    if steady:
        from .steady.estimates import sharing_a_mean

        plan = design or build_design(recording, "1")
    sets = None if plan is None else (sharing_a_mean if steady else replicates)(plan)
    rhythm = choices.frequencies, choices.measure, choices.mean
    cautions: tuple[str, ...] = ()
    if banded := take_band(recording, *rhythm, sets, None if plan is None else plan.group_index):
        recording = banded.recording
        choices = replace(choices, mean=INFERRED if banded.imag is None else 0.0, prior="adaptive")
    elif note := offsets_note(recording, sets):
        warnings.warn(note, stacklevel=stacklevel())
        recording, cautions = replace(recording, notes=(*recording.notes, note)), (note,)
    mean, sd, program = choices.mean, choices.sd, choices.program

    if steady and plan:
        from .steady.model import SteadyModel

        plan = build_design(recording, plan.formula, per_sample=True) if banded else plan
        is_study = design is not None
        return Chosen(
            SteadyModel(recording, plan, program, mean, banded, is_study=is_study), cautions
        )
    if choices.rank is not None:
        from .low_rank.model import LowRankModel

        return Chosen(LowRankModel(recording, choices.rank, design, program, mean, sd), cautions)
    model, shared = _with_a_curve_for_each_pair(recording, design, choices, banded)
    return Chosen(model, cautions, shared)


def _with_a_curve_for_each_pair(
    recording: Recording, design: Design | None, choices: Choices, banded: Banded | None
) -> tuple[Model, Callable[[], Model] | None]:
    if design and (asked := choices.of_shared_prior):
        raise ValueError(
            f"A study takes no Process for {asked[0]}. To change a prior, edit a copy of "
            "stancorr.stan_path('models/study.stan') and pass it as stan_file."
        )
    cells = math.prod(map(len, design.factors.values())) if design else 1
    prepared, program = _prepare(recording, choices, cells, banded), choices.program
    model: Model
    shared: Callable[[], Model] | None = None
    if design:
        from .adaptive.study import FullRankStudy

        model = FullRankStudy(prepared, design, program, mean=choices.mean, sd=choices.sd)
    elif _is_shared(choices, recording.y.shape):
        model = (shared := partial(_shared_model, prepared, choices))()
    else:
        model = AdaptivePriorModel(prepared, program)
        if choices.prior == "auto" and program.stan_file is None:
            shared = partial(_shared_model, prepared, choices)
    if not prepared.structure.is_full:
        pairs = prepared.structure.pairs
        warn_if_correlated_outside(prepared.standard.real, recording.channels, pairs, model.weight)
    return model, shared


def _refuse_clashes(choices: Choices) -> None:
    check_choice("prior", choices.prior, ("auto", "adaptive", "shared"))
    check_choice("likelihood", choices.program.likelihood, ("normal", "student-t"))
    check_choice("backend", choices.program.backend, ("stanli", "native"))
    if choices.covariance and choices.sd is not INFERRED and not choices.as_printed:
        raise ValueError("With covariance=True the factor carries the sd, so leave sd unset.")

    def refuse(option: str, why: str, names: list[str], **given: object) -> None:
        if names := [name for name, value in given.items() if value] + names:
            raise ValueError(f"{option} cannot be combined with {names[0]}=: {why}")

    asked, rank, prior = choices.of_shared_prior, choices.rank, choices.prior
    restricted = {"band": choices.band, "groups": choices.groups, "prior": prior != "auto"}
    if choices.corr == "steady":
        why = (
            "it keeps every pair, has no curves, and allows for dependence and heavy tails by "
            "itself. Leave either out."
        )
        likelihood, weight, *_ = choices.program
        restricted |= {"sd": choices.sd is not INFERRED, "likelihood": likelihood != "normal"}
        refuse("corr='steady'", why, asked, rank=rank, weight=weight != "auto", **restricted)
    if choices.frequencies is not None:
        why = "for the zero-lag correlation in a band, leave it out and use recording.bandpass."
        refuse("frequencies=", why, asked, rank=rank, prior=prior == "shared")
    if rank is not None:
        why = "it keeps every pair, and lets them change along spatial patterns. Leave either out."
        refuse("rank=", why, [name for name in asked if name not in ("mean", "sd")], **restricted)


def _prepare(recording: Recording, choices: Choices, cells: int, banded: Banded | None) -> Prepared:
    """Check a recording for a model with a curve for each pair, the quick checks first."""
    mean, sd, groups, program = choices.mean, choices.sd, choices.groups, choices.program
    structure = build_structure(recording.channels, choices.band, groups)
    (_, times, channels), mean_known = recording.y.shape, not isinstance(mean, Process)
    warn_if_full_factor_is_slow(int(structure.sizes.max()), times)
    inferred = isinstance(mean, Process) + isinstance(sd, Process)
    check_size(times, cells * (len(structure.pair_entries) + channels * inferred))
    coupled, robust = (
        None if structure.is_full else structure.coupled,
        program.likelihood != "normal",
    )
    check_recording(recording, mean_known=mean_known, coupled=coupled, robust=robust)
    return Prepared(
        recording,
        structure,
        choose_units(recording, mean, sd, standardise=not choices.as_printed),
        likelihood=program.likelihood,
        mean="given" if mean_known else "process",
        sd="process" if isinstance(sd, Process) else sd if isinstance(sd, str) else "given",
        band=choices.band,
        groups=None if groups is None else [list(group) for group in groups],
        backend=program.backend,
        banded=banded,
    )


def _shared_model(prepared: Prepared, choices: Choices) -> Model:
    from .paper.model import SharedKernelModel

    return SharedKernelModel(
        prepared,
        mean=choices.mean if isinstance(choices.mean, Process) else None,
        sd=choices.sd if isinstance(choices.sd, Process) else None,
        corr=choices.corr,
        kernel=choices.kernel,
        covariance=bool(choices.covariance),
        weight=choices.program.weight,
        stan_file=choices.program.stan_file,
        data=choices.program.data,
        as_printed=choices.as_printed,
    )


def _is_shared(choices: Choices, shape: tuple[int, ...]) -> bool:
    prior, asked = choices.prior, choices.of_shared_prior
    if (stan_file := choices.program.stan_file) is not None:
        names = Program.from_file(stan_file).parameter_names
        adaptive = "change_raw" in names and "log_amplitude" not in names
        if prior == ("shared" if adaptive else "adaptive"):
            raise ValueError(
                f"{stan_file} is not a program of the {prior} prior. Leave prior unset."
            )
        prior = "adaptive" if adaptive else "shared"
    if prior == "adaptive" and asked:
        raise ValueError(
            f"{asked[0]}= describes the shared prior. To change the adaptive one, edit a copy of "
            "stancorr.stan_path('models/dynamic.stan'); or pass prior='shared'."
        )
    # The basis has a limit, and one long series can show change that is faster than it.
    long = shape[0] < FEWEST_REPLICATES and shape[1] > 8 * MOST_FUNCTIONS
    return prior == "shared" or (prior == "auto" and (bool(asked) or long))
