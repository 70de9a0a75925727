"""How to sample: the options of the public methods, checked once and then passed on whole."""

import os
from dataclasses import dataclass
from typing import Any

from stancorr.arguments import check_choice, checked_seed, whole_number

from .workers import usable_cores

File = str | os.PathLike[str]


@dataclass(frozen=True)
class _Chains:
    """A ``seed`` of None is replaced by a fresh one."""

    seed: Any
    chains: int
    tune: int
    draws: int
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

    The last three are for the model, which builds its job from them.
    """

    executor: Any = None
    checkpoint: File | None = None
    judge: str = "auto"
    sampler: str = "default"
    prior_only: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("judge", self.judge, ("auto", "stan"))
        check_choice("sampler", self.sampler, ("default", "paper"))


@dataclass(frozen=True)
class Nuts(_Chains):
    """For Stan's sampler: ``run_nuts(program, data, **vars(options))``."""

    engine: str
    target_accept: float
    max_depth: int
