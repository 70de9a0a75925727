"""The steps of `stancorr fit`: read, prepare, check, sample and write."""

import hashlib
import json
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

from stancorr import __version__
from stancorr.bridge.program import Program
from stancorr.inputs.recording import Recording, listing
from stancorr.models.dynamic.model import DynamicModel
from stancorr.results.dynamic_fit import DynamicFit
from stancorr.run.batch import sample_many

from . import outputs
from .folder import Folder
from .preparation import prepare

# Every pair of conditions is compared, so more than this is likelier a mistake than a plan.
MOST_CONDITIONS = 12
_NO_EFFECT_ON_DRAWS = {"file", "out", "overwrite", "dry_run", "strict", "quiet", "debug", "cores"}


class Outcome(NamedTuple):
    converged: bool
    interrupted: bool


def run(options: Namespace) -> Outcome:
    """Carry out the command. Whatever can be refused is refused before sampling starts."""

    def say(text: object) -> None:
        if not options.quiet:
            print(text)

    recording, files = prepare(options)
    say(recording)
    parts = _split(recording, options)
    folder = Folder(options.out, outputs.file_names(list(parts)), _identity(recording, options))
    if not options.dry_run:
        folder.check(overwrite=options.overwrite, sources=files)
    models = {name: _model(name, part, options) for name, part in parts.items()}
    if options.dry_run:
        for name, model in models.items():
            print(f"\n{name}\n{model}" if name else f"\n{model}")
        return Outcome(converged=True, interrupted=False)

    seed = folder.begin(options.seed)
    say(f"{'Resuming' if folder.resumed else 'Sampling'} with seed {seed}")
    try:
        fits = _sample(models, seed, folder, options)
    except Exception:
        folder.abandon_if_unused()
        raise
    interrupted = len(fits) < len(models) or any(fit.interrupted for fit in fits.values())
    record = {"version": __version__, "options": vars(options), "seed": seed}
    record |= {"inputs": files, "prepared": recording.steps}
    with folder.staging() as staging:
        summary = outputs.write(staging, list(parts), fits)
        folder.publish(record, complete=not interrupted, overwrite=options.overwrite)
    say("\n".join([*summary, f"Results are in {options.out}"]))
    return Outcome(all(fit.converged for fit in fits.values()), interrupted)


def _split(recording: Recording, options: Namespace) -> dict[str, Recording]:
    """The recording of each condition. The name "" stands for all trials."""
    if recording.conditions is None or options.pool:
        return {"": recording}
    names = options.conditions or sorted(set(recording.conditions.tolist()))
    if not options.conditions and len(names) > MOST_CONDITIONS:
        raise ValueError(
            f"there are {len(names)} conditions: {listing(names)}. Name those to compare with "
            "--conditions, or fit them as one with --pool"
        )
    parts = [recording.select(condition=name) for name in names]
    return {name: part for each in parts for name, part in each.by_condition().items()}


def _model(name: str, recording: Recording, options: Namespace) -> DynamicModel:
    known: dict[str, Any] = {}
    if options.mean:
        known["mean"] = 0
    if options.sd:
        known["sd"] = 1 if options.sd == "1" else options.sd
    prefix = f"condition {name!r}: " if name else ""
    with warnings.catch_warnings(record=True) as caught:
        try:
            model = DynamicModel(
                recording,
                band=options.band,
                groups=options.groups,
                likelihood=options.likelihood,
                weight=options.weight,
                stan_file=options.stan_file,
                **known,
            )
        except ValueError as error:
            if type(error) is not ValueError:  # Stan's errors are about the program
                raise
            raise ValueError(f"{prefix}{error}") from error
    for warning in caught:
        warnings.warn(f"{prefix}{warning.message}", warning.category, stacklevel=1)
    return model


def _sample(
    models: dict[str, DynamicModel], seed: int, folder: Folder, options: Namespace
) -> dict[str, DynamicFit]:
    settings = {key: getattr(options, key) for key in ("chains", "tune", "draws", "cores")}
    settings = {key: value for key, value in settings.items() if value is not None}
    settings |= {"seed": seed, "progress": False if options.quiet else None}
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
    digest.update(json.dumps(facts).encode())
    return digest.hexdigest()
