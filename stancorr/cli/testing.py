"""The command's permutation test, with a fit or in place of one."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from stancorr import __version__
from stancorr.detection.analysis import detect
from stancorr.detection.result import Detection
from stancorr.inputs.recording import Recording

from .folder import Folder
from .saving import save_figure, save_table, warn_of_missing_letters

# The options that go to `detect` under their own names.
OPTIONS = ("frequencies", "measure", "steady", "pairs", "partial", "together", "permutations")


def run_test(recording: Recording, formula: str | None, options: Namespace, seed: int) -> Detection:
    given = {name: value for name in OPTIONS if (value := getattr(options, name)) is not None}
    if options.measure == "delay":  # It is the phase in another unit.
        given["measure"] = "phase"
    sets = None if options.sets is None else dict(options.sets)
    if sets is not None and len(sets) < len(options.sets):
        raise ValueError("two of --sets have the same name")
    return detect(recording, formula, sets=sets, seed=seed, **given)


def run_without_fit(
    recording: Recording, files: list[Path], options: Namespace, identity: str
) -> Detection:
    import matplotlib

    matplotlib.use("agg")
    folder = Folder(options.out, ["detection.csv", "detection.png", "networks.csv"], identity)
    folder.check(overwrite=options.overwrite, sources=files)
    seed = folder.begin(options.seed)
    try:
        detection = run_test(recording, options.formula, options, seed)
    except BaseException:
        folder.abandon_if_unused()
        raise
    record: dict[str, Any] = {"version": __version__, "options": vars(options), "seed": seed}
    record |= {"inputs": files, "prepared": recording.steps, "methods": detection.methods}
    warn_of_missing_letters(list(recording.channels))
    with folder.staging() as staging:
        save_table(detection.table, staging / "detection.csv")
        save_figure(detection.plot(), staging / "detection.png")
        if options.networks is not None:
            save_table(detection.networks(options.networks), staging / "networks.csv")
        folder.publish(record, complete=True, overwrite=options.overwrite)
    return detection
