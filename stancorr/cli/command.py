"""The ``stancorr`` command: its options, messages and exit codes."""

import argparse
import ast
import csv
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from stancorr import __version__

FAILED, BAD_USAGE, UNCONVERGED, INTERRUPTED = 1, 2, 3, 130
_DEFAULT_ONLY = ("formula", "rank", "frequencies", "measure", "steady")
_NOT_WITH_PRIOR = {
    "shared": _DEFAULT_ONLY,
    "per-row": _DEFAULT_ONLY,
    "paper": (*_DEFAULT_ONLY, "likelihood", "weight", "groups", "stan_file"),
}
_ONLY_WITHOUT_FIT = ("pairs", "sets", "partial", "networks")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.formula is not None and (options.pool or options.separate):
        parser.error(
            "--formula makes one model of the conditions, so leave out --pool and --separate"
        )
    if options.rank and options.separate:
        parser.error("--rank shares its patterns between the conditions, so leave out --separate")
    if options.steady and (options.separate or options.prior):
        parser.error("--steady has one model and one prior, so leave out --separate and --prior")
    for flag in _NOT_WITH_PRIOR.get(options.prior, ()):
        if getattr(options, flag) not in (None, False, "normal", "auto"):
            parser.error(f"--prior {options.prior} does not take --{flag.replace('_', '-')}")
    if options.no_fit and (options.no_test or options.pool):
        parser.error("--no-fit only tests, so leave out --no-test and --pool")
    for flag in _ONLY_WITHOUT_FIT:
        if getattr(options, flag) and not options.no_fit:
            parser.error(f"--{flag} is for the test alone, so add --no-fit")
    if len(options.file) == 1:
        options.file = options.file[0]
    shown: set[str] = set()
    notes: list[str] = []

    def show_warning(message: Any, category: type, *_: Any, **__: Any) -> None:
        if (text := _in_flags(str(message))) not in shown:
            shown.add(text)
            _complain(f"warning: {text}")
            if category.__name__ != "ConvergenceWarning":  # The report has its own account.
                notes.append(text)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A terminal that lacks a letter must not end a run.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            from .analysis import run

            outcome = run(options, notes)
    except KeyboardInterrupt:
        _complain("interrupted; run the same command again to continue")
        return INTERRUPTED
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if options.debug:
            raise
        _complain(f"error: {_explain(error)}")
        return FAILED
    if outcome.interrupted:
        _complain("interrupted; the draws so far are saved, and the same command continues the run")
        return INTERRUPTED
    return UNCONVERGED if options.strict and not outcome.passed else 0


def _complain(message: str) -> None:
    print(f"stancorr: {message}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return _in_flags(str(error) or type(error).__name__)


def _in_flags(message: str) -> str:
    """Respell a library message's options as the command's flags."""
    message = re.sub(r"\bthe (time|trial|condition|channel) option", r"--\1-column", message)
    message = re.sub(r"\bthe (\w+) option\b", r"--\1", message)
    message = re.sub(
        r"\b(tune|draws|band|rank|together)=(\d+)(?:,(?= draws=))?", r"--\1 \2", message
    )
    message = re.sub(r"\b(sd|likelihood|prior|judge)=['\"]([\w-]+)['\"]", r"--\1 \2", message)
    message = re.sub(
        r"(?:read the file with )missing=(\S+), or put NaN in its place",
        r"give --missing \1",
        message,
    )
    message = re.sub(r"recording\.drop\((channels|trials)=(\[.*\])\)", _drop_flag, message)
    message = re.sub(r"sc\.StudyModel\(recording, (['\"].*['\"])\)", r"--formula \1", message)
    message = re.sub(r"(?<=Make the subject the unit with )(?=['\"])", "--formula ", message)
    message = re.sub(r"\b(rank|band|groups|together|frequencies)=(?=[\s,.:]|$)", r"--\1", message)
    for library, command in (
        ("recording.returns('difference')", "--returns difference"),
        ("recording.returns()", "--returns"),
        ("recording.demean()", "--demean"),
        ("sc.StudyModel(..., corr='steady')", "--steady"),
        ("corr='steady'", "--steady"),
        ("Set dayfirst or monthfirst", "Set --dayfirst or --monthfirst"),
        ("frequencies=(8, 13)", "--frequencies 8-13"),
        ("recording.bandpass", "--bandpass"),
        ("steady=True", "--steady"),
        ("(low, high) in Hz", "a range in Hz like 8-13"),
        ("give the sampling rate", "give --rate"),
        ("Try y.T, or name the channels", "Try --axes channel,time, or name the channels"),
        ("try y.transpose(1, 0, 2)", "give --axes time,trial,channel"),
        ("Try y.transpose(0, 2, 1),", "Give the order with --axes, such as trial,channel,time,"),
    ):
        message = message.replace(library, command)
    return message


def _drop_flag(call: re.Match[str]) -> str:
    names = [str(item) for item in ast.literal_eval(call[2])]
    listed = ",".join(f'"{name}"' if "," in name else name for name in names)
    return f"--drop-{call[1]}{'=' if listed.startswith('-') else ' '}{shlex.quote(listed)}"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Left to itself, argparse takes a value such as -1e-2 for an unknown flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        _complain(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(BAD_USAGE)


class _Names(argparse.Action):
    """Names between commas, spaces or both."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        names = [name for value in values for name in _split(value)]
        if not names and self.nargs == "+":
            raise argparse.ArgumentError(self, "needs at least one name")
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or []) + names)


def _split(text: str) -> list[str]:
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _checked(
    convert: Callable[[str], Any], good: Callable[[Any], bool], wanted: str
) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if good(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


def _band(text: str) -> str | tuple[float, ...]:
    return text.lower() if text.isalpha() else tuple(map(float, re.split("[-,: ]", text)))


def _set(text: str) -> tuple[str, list[str]]:
    name, _, channels = text.partition("=")
    return name.strip(), _split(channels)


def _weight(text: str) -> str | float:
    return text if text == "auto" else 1.0 if text == "none" else float(text)


def _parser() -> argparse.ArgumentParser:
    count = _checked(int, lambda n: n >= 1, "a whole number from 1")
    natural = _checked(int, lambda n: n >= 0, "a whole number from 0")
    band = _checked(
        _band,
        lambda band: isinstance(band, str) or len(band) == 2,
        "a name like alpha, or a range in Hz like 8-13",
    )
    parser = _Parser(prog="stancorr", description="Time-varying correlations with credible bands.")
    parser.add_argument("--version", action="version", version=f"stancorr {__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a recording, and compare its conditions",
        usage="%(prog)s FILE... [--out FOLDER] [--seed N] [options]",
        description="Fit a recording or a study, test its conditions, and write report.html "
        "with tables, fits and figures. "
        "A run that was stopped continues when the same command is given again.",
        epilog="exit codes: 0 done, 1 error, 2 bad usage, 3 a check failed (with --strict), "
        "130 interrupted",
        allow_abbrev=False,
    )
    add = fit.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="CSV, xlsx, Parquet, npz, mat, HDF5, netCDF, EDF, BDF, vhdr, set or fif; a folder or "
        "several files are the subjects of one study",
    )
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    add("--overwrite", action="store_true", help="replace the results of an earlier run there")
    add("--dry-run", action="store_true", help="show the data and the model, and stop")
    add(
        "--strict",
        action="store_true",
        help="exit with code 3 unless every fit converges and, with --nuts, agrees",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")

    add = fit.add_argument_group("what to fit").add_argument
    names: dict[str, Any] = {"action": _Names, "nargs": "+", "metavar": "NAME"}
    any_names: dict[str, Any] = names | {"nargs": "*"}
    add("--channels", **names, help="such as Fz,Cz,Pz (default: all)")
    add("--drop-channels", **names, help="channels to leave out")
    add(
        "--drop-trials",
        type=_checked(lambda text: [*map(int, _split(text))], bool, "numbers like 2,9,15"),
        metavar="N,N",
        help="trials to leave out, counting from 0 among those that would be fitted",
    )
    add(
        "--epoch",
        type=float,
        nargs=2,
        metavar=("START", "STOP"),
        help="cut a continuous recording into trials around its events, after filtering",
    )
    add(
        "--events",
        **names,
        help="those to cut at (default: all), such as go,stop or T1=fists,T2=feet; or a trigger "
        "channel; or a .tsv or .csv file of them",
    )
    add(
        "--regressors",
        **any_names,
        help="for fMRI in BIDS: model the response to these types of event (default: all)",
    )
    add(
        "--confounds",
        **any_names,
        help="take out these of fMRIPrep's confounds (default: motion,high_pass,wm_csf)",
    )
    add(
        "--returns",
        nargs="?",
        const="log",
        choices=["log", "simple", "difference"],
        help="fit the changes of prices or other levels (default: log)",
    )
    add("--conditions", **names, help="differences are earlier minus later (default: all, sorted)")
    add("--pool", action="store_true", help="fit the trials of those conditions as one")
    add(
        "--bandpass",
        "--filter",
        type=band,
        metavar="BAND",
        help="zero-phase filter: a range in Hz like 4-8, or delta (1-4), theta (4-12), "
        "alpha (8-13), beta (20-40) or gamma (30-80)",
    )
    add("--decimate", type=count, default=1, metavar="K", help="low-pass, then keep 1 time in K")
    add(
        "--window",
        nargs=2,
        metavar=("START", "STOP"),
        help="times or dates to keep, after filtering; 'start' and 'end' leave a side open",
    )
    add("--demean", action="store_true", help="remove each trial's own mean, after --window")
    add(
        "--rate",
        type=_checked(float, lambda rate: 0 < rate < float("inf"), "a positive number"),
        metavar="HZ",
        help="samples per second, where the file's times are not seconds",
    )

    add = fit.add_argument_group("model").add_argument
    add(
        "--formula",
        metavar="TEXT",
        help="of the trials' metadata, such as 'group * condition + (1 + condition | subject)' "
        "(default: condition)",
    )
    add("--steady", action="store_true", help="one matrix for each condition, and no curves")
    add("--rank", type=count, metavar="K", help="for many channels: at most K patterns of change")
    add(
        "--prior",
        choices=list(_NOT_WITH_PRIOR),
        help="in place of the default: one Gaussian process for all pairs or for each row, or the "
        "model as Lan et al. print it; each condition is then fitted alone",
    )
    add("--separate", action="store_true", help="fit each condition alone, not all in one model")
    add("--likelihood", choices=["normal", "student-t"], default="normal", help="default: normal")
    add(
        "--weight",
        type=_checked(_weight, lambda w: w == "auto" or 0 < w <= 1, "auto, none or in (0, 1]"),
        default="auto",
        metavar="W",
        help="likelihood weight for dependent noise: auto (default), none or a number",
    )
    add(
        "--band",
        type=_checked(int, lambda n: n >= 2, "a whole number from 2 (to filter, use --bandpass)"),
        metavar="W",
        help="banded factor: channels W or more places apart are uncorrelated",
    )
    add("--groups", type=_split, nargs="+", metavar="A,B", help="independent groups of channels")
    add("--mean", choices=["0"], help="take the mean as known (default: infer it)")
    add("--sd", choices=["1", "steady", "empirical"], help="plug in the sd (default: infer it)")
    add("--stan-file", type=Path, metavar="PATH", help="an edited copy of a shipped program")

    add(
        "--frequencies",
        type=band,
        metavar="BAND",
        help="measure the coupling of the rhythms in this band, given as for --bandpass",
    )
    add("--measure", metavar="NAME", help="with --frequencies, such as coherence (default: lagged)")

    add = fit.add_argument_group("permutation test").add_argument
    add("--no-test", action="store_true", help="skip the test")
    add("--no-fit", action="store_true", help="only test, and write detection.csv and its figure")
    add("--permutations", type=count, metavar="N", help="default: 2000")
    add("--together", type=count, metavar="N", help="take N successive trials as one unit")
    add("--pairs", type=_split, nargs="+", metavar="A,B", help="with --no-fit: test only these")
    add(
        "--sets",
        type=_checked(_set, all, "a name and its channels, like front=F3,F4"),
        nargs="+",
        metavar="NAME=A,B",
        help="with --no-fit: test the means within and between these sets of channels",
    )
    add("--partial", action="store_true", help="with --no-fit: regress the other channels out")
    add(
        "--networks",
        type=_checked(float, lambda p: 0 < p < 1, "between 0 and 1"),
        nargs="?",
        const=0.01,
        metavar="P",
        help="with --no-fit: also test connected groups of the pairs with p up to P (default 0.01)",
    )

    add = fit.add_argument_group("sampling").add_argument
    add("--seed", type=natural, metavar="N", help="default: a random one, which is recorded")
    add("--chains", type=count, default=4, metavar="N", help="default: 4")
    add("--tune", type=natural, metavar="N", help="warm-up iterations for each chain")
    add("--draws", type=count, metavar="N", help="kept draws for each chain")
    add("--cores", type=count, metavar="N", help="default: all; does not change the draws")
    add(
        "--judge",
        choices=["auto", "stan"],
        help="stan: the program judges every iteration (default: it audits compiled code)",
    )
    add("--nuts", action="store_true", help="also sample with Stan's NUTS, and compare; slow")

    group = fit.add_argument_group("reading the file (an error says when one is needed)")
    add = group.add_argument
    for role in ("time", "trial", "condition"):
        add(f"--{role}-column", metavar="NAME", help=f"the column or variable with the {role}")
    add("--channel-column", metavar="NAME", help="in a long table, the column naming the channel")
    add("--missing", type=float, nargs="+", metavar="X", help="numbers that mean missing")
    add("--header", type=natural, metavar="ROW", help="the row of names, or 0 for none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in January")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="such as ';' or tab",
    )
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--variable", metavar="NAME", help="the data in a file of arrays, or in a long table")
    add("--axes", metavar="ORDER", help="of that array, such as channel,time,trial")
    return parser
