"""The steps of `stancorr fit`: read, prepare, check, sample and write."""

import hashlib
import json
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

from stancorr import __version__
from stancorr.bridge.program import Program
from stancorr.detection.result import Detection
from stancorr.inputs.recording import Recording
from stancorr.models.distributions import Process
from stancorr.models.dynamic import DynamicModel
from stancorr.models.study import StudyModel
from stancorr.run.batch import sample_many
from stancorr.run.estimate import forecast, measure
from stancorr.run.options import USUAL_TUNE, Sampling

from . import outputs
from .baseline import compare_with_nuts, prefixed_warnings
from .folder import Folder
from .plan import Plan, make_plan
from .preparation import prepare
from .testing import run_test, run_without_fit

_NO_EFFECT_ON_DRAWS = {
    "file",
    "out",
    "overwrite",
    "dry_run",
    "strict",
    "quiet",
    "debug",
    "cores",
    "no_test",
    "permutations",
    "together",
    "nuts",
}


class Outcome(NamedTuple):
    passed: bool  # every fit converged, and agrees with NUTS if that was asked
    interrupted: bool


def run(options: Namespace, notes: Sequence[str] = ()) -> Outcome:
    """Carry out the command. Whatever can be refused is refused before sampling starts.

    The caller collects the warnings in ``notes``, for the report.
    """

    def say(text: object) -> None:
        if not options.quiet:
            print(text)

    recording, files = prepare(options)
    say(recording)
    if options.no_fit:
        if not options.dry_run:
            say(run_without_fit(recording, files, options, _identity(recording, options)))
            say(f"Results are in {options.out}")
        return Outcome(passed=True, interrupted=False)
    plan = make_plan(recording, options)
    folder = Folder(options.out, plan.file_names(nuts=options.nuts), _identity(recording, options))
    if not options.dry_run:
        folder.check(overwrite=options.overwrite, sources=files)
    names = [""] if plan.design else plan.conditions
    models = {name: _model(name, recording, plan, options) for name in names}
    if options.dry_run:
        for name, model in models.items():
            print(f"\n{name}\n{model}" if name else f"\n{model}")
        say(_forecast(models, options))
        return Outcome(passed=True, interrupted=False)

    seed = folder.begin(options.seed)
    try:
        if not (options.quiet or folder.resumed):
            say(_forecast(models, options))
        if plan.formula is not None:
            say(f"Testing {plan.formula!r} by permutation")
        detection = _test(recording, plan, options, seed)
        say(f"{'Resuming' if folder.resumed else 'Sampling'} with seed {seed}")
        fits = _sample(models, seed, folder, options)
    except Exception:
        folder.abandon_if_unused()
        raise
    interrupted = len(fits) < len(models) or any(fit.interrupted for fit in fits.values())
    agreements = {}
    try:
        for name, fit in fits.items() if options.nuts and not interrupted else ():
            say(f"Sampling {repr(name) if name else 'again'} with Stan's NUTS, which is far slower")
            if (result := compare_with_nuts(name, models[name], fit, options)) is not None:
                agreements[name] = result
    except KeyboardInterrupt:
        interrupted = True
    verdicts = {n: agreements[n].verdict if n in agreements else "not compared" for n in models}
    record = {"version": __version__, "options": vars(options), "seed": seed}
    record |= {"inputs": files, "prepared": recording.steps}
    record["fits"] = [
        {"condition": name or None, "converged": fit.converged, "audit": fit.settings.get("audit")}
        | {"nuts": verdicts[name] if options.nuts else None}
        for name, fit in fits.items()
    ]
    found: dict[str, Any] = {"detection": detection, "agreements": agreements, "notes": notes}
    with folder.staging() as staging:
        summary = outputs.write(staging, plan, fits, recording=recording, **found)
        folder.publish(record, complete=not interrupted, overwrite=options.overwrite)
    say("\n".join([*summary, f"Results are in {options.out}"]))
    agreed = not options.nuts or set(verdicts.values()) == {"agree"}
    return Outcome(agreed and all(fit.converged for fit in fits.values()), interrupted)


def _test(recording: Recording, plan: Plan, options: Namespace, seed: int) -> Detection | None:
    """A design that can be fitted but not permuted still gets its fit."""
    if plan.formula is None:
        return None
    try:
        return run_test(recording, plan.formula, options, seed)
    except (ValueError, MemoryError) as error:
        warnings.warn(f"no permutation test was made: {error}", stacklevel=1)
        return None


def _model(name: str, recording: Recording, plan: Plan, options: Namespace) -> Any:
    """The model of one condition, or with the name "" of all trials."""
    given: dict[str, Any] = {
        key: getattr(options, key)
        for key in ("frequencies", "measure", "band", "groups", "rank", "stan_file")
    }
    given["mean"] = 0 if options.mean else None
    given["sd"] = 1 if options.sd == "1" else options.sd
    given["corr"] = "steady" if plan.steady else None
    given = {key: value for key, value in given.items() if value is not None}
    if plan.design:
        given["formula"] = plan.design.formula
    build: Any = StudyModel if plan.design else DynamicModel
    if options.prior == "paper":
        build = DynamicModel.paper
    else:
        given |= {"likelihood": options.likelihood, "weight": options.weight}
        given |= {"corr": Process(per_row=options.prior == "per-row")} if options.prior else {}
    prefix = f"condition {name!r}: " if name else ""
    with prefixed_warnings(prefix):
        try:
            return build(recording.select(condition=name) if name else recording, **given)
        except ValueError as error:
            if type(error) is not ValueError:  # Stan's errors are about the program
                raise
            raise ValueError(f"{prefix}{error}") from error


def _forecast(models: dict[str, Any], options: Namespace) -> str:
    tune, judge = USUAL_TUNE if options.tune is None else options.tune, options.judge or "auto"
    run = Sampling(0, options.chains, tune, options.draws, options.cores, False, judge=judge)
    for model in models.values():
        model._model.check_memory(run.chains * run.draws, run.processes)
    return forecast([measure(model._model.sample, run) for model in models.values()], run)


def _sample(
    models: dict[str, Any], seed: int, folder: Folder, options: Namespace
) -> dict[str, Any]:
    settings = {key: getattr(options, key) for key in ("chains", "tune", "draws", "cores", "judge")}
    settings = {key: value for key, value in settings.items() if value is not None}
    settings |= {"seed": seed, "progress": not options.quiet}
    if "" in models:  # Alone, so that the draws are those of model.sample with this seed.
        return {"": models[""].sample(checkpoint=folder.work / "fit.checkpoint", **settings)}
    return sample_many(models, checkpoint=folder.work, **settings)


def _identity(recording: Recording, options: Namespace) -> str:
    """A digest of everything that the draws depend on."""
    settings = {k: v for k, v in vars(options).items() if k not in _NO_EFFECT_ON_DRAWS}
    if options.stan_file:
        settings["stan_file"] = Program.from_file(options.stan_file).source
    conditions = None if recording.conditions is None else recording.conditions.tolist()
    digest = hashlib.sha256(recording.y.tobytes() + recording.times.tobytes())
    metadata = None if recording.metadata is None else recording.metadata.to_csv()
    facts = [__version__, settings, recording.channels, conditions, metadata]
    for regressor in recording.regressors.values():
        digest.update(regressor.tobytes())
    digest.update(json.dumps(facts).encode())
    return digest.hexdigest()
