"""How to sample: the options of the public methods, checked once and then passed on whole."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from stancorr.arguments import check_choice, checked_seed, whole_number
from stancorr.mcmc.scan import Job

from .trace import Trace
from .workers import usable_cores

File = str | os.PathLike[str]
USUAL_TUNE = 300
# Unless told otherwise, a chain stores this many draws, and runs this many times as long at most.
USUAL_DRAWS, MOST_THINNING = 1000, 16


@dataclass
class Sequel:
    """What one stretch of sampling leaves to the next, which doubles the chains' length.

    ``traces`` goes by the jobs' fingerprints. It is empty once the budget is spent.
    """

    traces: dict[str, Trace] = field(default_factory=dict)
    audit: Any = None
    mismatch: str | None = None


@dataclass(frozen=True)
class _Chains:
    """A ``seed`` of None is replaced by a fresh one."""

    seed: Any
    chains: int
    tune: int
    draws: Any
    cores: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        resumable = getattr(self, "checkpoint", None) is not None
        object.__setattr__(self, "seed", checked_seed(self.seed, resumable=resumable))
        for name, least in (("chains", 1), ("tune", 0), ("draws", 1), ("cores", 1)):
            if name != "cores" or self.cores is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    @property
    def processes(self) -> int:
        return usable_cores(self.cores, self.chains)


@dataclass(frozen=True)
class Sampling(_Chains):
    """For our own samplers. `CurveModel.sample` documents the options.

    ``judge``, ``sampler`` and ``prior_only`` are for the model, which builds its job from them.
    ``draws=None`` becomes the usual number, and a ``sequel`` with which to extend the chains.
    ``instead`` is handed the job before it runs, and may raise to prevent that.
    """

    executor: Any = None
    checkpoint: File | None = None
    judge: str = "auto"
    sampler: str = "default"
    prior_only: bool = False
    sequel: Sequel | None = None
    instead: Callable[[Job], None] | None = None

    def __post_init__(self) -> None:
        if self.draws is None:
            object.__setattr__(self, "draws", USUAL_DRAWS)
            object.__setattr__(self, "sequel", Sequel())
        super().__post_init__()
        check_choice("judge", self.judge, ("auto", "stan"))
        check_choice("sampler", self.sampler, ("default", "paper"))


@dataclass(frozen=True)
class Nuts(_Chains):
    """For Stan's sampler: ``run_nuts(program, data, **vars(options))``."""

    engine: str
    target_accept: float
    max_depth: int
