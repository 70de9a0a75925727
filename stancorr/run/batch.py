"""Fit several models side by side: the conditions of an experiment, or its subjects."""

import hashlib
import inspect
import os
import re
import warnings
from collections.abc import Hashable, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any, Literal, TypeVar

from stancorr.arguments import check_choice, checked_seed, whole_number

from .options import USUAL_DRAWS
from .progress import Member, batch_member, deferred_interrupt
from .workers import (
    CACHED_SCANS,
    as_executor,
    import_early,
    local_pool,
    single_threaded_blas,
    usable_cores,
)

Key = TypeVar("Key", bound=Hashable)


def sample_many(
    models: Mapping[Key, Any],
    *,
    seed: int | None,
    chains: int = 4,
    tune: int | None = None,
    draws: int | None = None,
    cores: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    judge: Literal["auto", "stan"] = "auto",
    at_once: int = CACHED_SCANS,
) -> dict[Key, Any]:
    """Sample every model, with all their chains sharing one pool of workers.

    After Ctrl-C the result holds the models that have draws, and a warning names the rest. If a
    model fails, the others still finish, and the error carries them as ``error.fits``.

    Parameters
    ----------
    models
        Models by name. The result holds their fits under the same names.
    seed
        Each model's seed follows from this and its name, so adding or reordering models changes
        no other fit. ``model.sample(seed=fit.seed)`` repeats one alone.
    chains, tune, draws, cores, progress, executor, judge
        As in a model's ``sample``, whose defaults apply to ``tune`` and ``draws``.
    checkpoint
        A folder, which gets a checkpoint file for each model.
    at_once
        How many models are under way at a time. Raise it to fill a large cluster.
    """
    if not isinstance(models, Mapping) or not all(hasattr(m, "sample") for m in models.values()):
        raise TypeError('models must map names to models, like {"left": sc.DynamicModel(y)}.')
    if len({str(key) for key in models}) < len(models):
        raise ValueError(f"The models' names must differ as text, but are {list(models)}.")
    seed = checked_seed(seed, resumable=checkpoint is not None)
    chains, at_once = whole_number("chains", chains, 1), whole_number("at_once", at_once, 1)
    cores = None if cores is None else whole_number("cores", cores, 1)
    check_choice("judge", judge, ("auto", "stan"))
    _check_memory(list(models.values()), chains, draws)
    if executor is not None:
        executor = as_executor(executor)
    elif models and (processes := usable_cores(cores, chains * len(models))) > 1:
        executor = local_pool(processes)
    else:
        at_once = 1
    given = {"tune": tune, "draws": draws, "executor": executor}
    options = {name: value for name, value in given.items() if value is not None}
    pending: list[Warning] = []

    def sample(key: Key) -> Any:
        if stop.is_set():
            raise KeyboardInterrupt
        name = str(key)
        batch_member.set(Member(name, stop, pending))
        own: dict[str, Any] = {}
        if checkpoint is not None:
            own["checkpoint"] = Path(checkpoint) / _file_name(name)
        # Where a model has no such option, Stan judges every move already.
        if "judge" in inspect.signature(models[key].sample).parameters:
            own["judge"] = judge
        own_seed = int(_digest(f"{seed}/{name}")[:15], 16)
        return models[key].sample(
            seed=own_seed, chains=chains, cores=1, progress=progress, **options, **own
        )

    # stanli's NUTS crashes on any thread but the one that loaded it, which must be the user's.
    import_early("stanli")
    # With an executor, these threads only hand out segments and wait for them.
    with (
        single_threaded_blas(),
        deferred_interrupt() as stop,
        futures.ThreadPoolExecutor(at_once) as threads,
    ):
        runs = {key: threads.submit(sample, key) for key in models}
        try:
            while futures.wait(runs.values(), timeout=0.2).not_done:
                pass  # An endless wait could not be interrupted on Windows.
        except KeyboardInterrupt:
            stop.set()
    for warning in pending:
        warnings.warn(warning, stacklevel=2)
    return _gather(runs)


def _check_memory(models: list[Any], chains: int, draws: int | None) -> None:
    """Each model checks its own draws, but all are held at once: at least n times the smallest."""
    if len(models) < 2 or not all(hasattr(model, "_model") for model in models):
        return
    for model in models:
        try:
            each = USUAL_DRAWS if draws is None else whole_number("draws", draws, 1)
            model._model.check_memory(chains * len(models) * each, 1)
            return
        except MemoryError as error:
            refusal = error
    raise MemoryError(f"The draws of all {len(models)} models are held at once. {refusal}")


def _gather(runs: Mapping[Key, futures.Future[Any]]) -> dict[Key, Any]:
    fits = {key: run.result() for key, run in runs.items() if run.exception() is None}
    missing = [key for key in runs if key not in fits]
    for key in missing:
        error: Any = runs[key].exception()
        if not isinstance(error, KeyboardInterrupt):
            error.add_note(f"Raised by model {key!r}. The fits of {list(fits)} are in error.fits.")
            error.fits = fits
            raise error
    if missing and not fits:
        raise KeyboardInterrupt("Interrupted before any model had draws to keep.")
    if missing:
        warnings.warn(f"Sampling was interrupted before {missing} had any draws.", stacklevel=3)
    return fits


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _file_name(name: str) -> str:
    """Readable, safe on every file system, and distinct even where case is ignored."""
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}-{_digest(name)[:8]}.checkpoint"
