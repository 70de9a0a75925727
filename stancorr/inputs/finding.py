"""Which of the files in a folder, a pattern or a list are a study's recordings."""

import glob
import re
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from . import bids
from .formats import kinds, mne_data
from .names import listing, natural

_TABLES = ("participants", "events", "channels", "electrodes", "optodes", "scans", "sessions")
_PAPERS = ("readme", "changes", "license", "headshape")
# In a BIDS name. Elsewhere "stim" is as likely to be a condition.
_NO_SERIES = re.compile(
    r"physio(events)?|stim|beh|relmat|conmat|connectome|motion|outliers|design|coverage|mixing"
    r"|regressors|qc|xfm|dseg|reho|alff|descriptions"
)
_SERIES = ("eeg", "meg", "ieeg", "nirs", "timeseries")
_EMPTY_ROOM = re.compile(r"empty[ _-]?room|(^|_)erm(_|$)|task-noise_(.*_)?meg$", re.IGNORECASE)
_NO_RECORDING_IN_FIF = re.compile(r".*[-_](ica|cov|trans|fwd|inv|proj|eve|src|bem|sol|fiducials)")
# What tells apart versions of one run, as opposed to runs.
_VERSIONS = {"desc", "space", "seg", "atlas", "reg", "proc", "rec", "echo", "res", "den", "stat"}


class Found(NamedTuple):
    files: list[Path]
    notes: list[str]  # of the files that were left out


def find_files(source: Any) -> Found | None:
    """The files in a folder, a pattern or a list of paths. None if ``source`` is one file."""
    if isinstance(source, list | tuple):
        each = [find_files(item) or Found([Path(item).expanduser()], []) for item in source]
        files = [file for found in each for file in found.files]
        if not files:
            raise ValueError("the list of files is empty")
        if twice := [str(file) for file, n in Counter(f.resolve() for f in files).items() if n > 1]:
            raise ValueError(f"{listing(twice, 3)} is given twice")
        return Found(files, [note for found in each for note in found.notes])
    path = Path(source).expanduser()
    if path.is_dir():
        return _in_folder(path)
    if path.exists() or not re.search(r"[*?]", str(path)):
        return None
    found = _recordings([Path(name) for name in glob.glob(str(path), recursive=True)])
    if not found.files:
        raise ValueError("; ".join([f"no recording matches {path}", *found.notes]))
    return found


def _in_folder(folder: Path) -> Found:
    try:
        kinds.refuse_unread(folder)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None
    present = [*folder.glob("*"), *folder.glob("sub-*/**/*"), *folder.glob("ses-*/**/*")]
    if folder.name.startswith(("sub-", "ses-")):
        present = list(folder.glob("**/*"))
    files, notes = _recordings([p for p in present if kinds.suffix_of(p) in kinds.SUFFIXES])
    if not files:
        raise ValueError(
            f"{folder} holds no recording that can be read, but "
            f"{listing(sorted(file.name for file in present), 5)}. Give one of those to learn "
            f"why, or for subfolders a pattern such as '{folder}/*/*.edf'"
        )
    kept = [file for file in files if "sub" in bids.entities(file)] or files
    # Text beside the amplifier's files is a log or a note.
    kept = [file for file in kept if kinds.suffix_of(file) not in kinds.TEXT_SUFFIXES] or kept
    kept = [file for file in kept if bids.suffix(file) in _SERIES or _is_lab(file)] or kept
    suffixes = sorted({kinds.suffix_of(file) for file in kept})
    if len(suffixes) > 1:
        raise ValueError(
            f"{folder} holds files of several kinds, {listing(suffixes)}; list those to read, or "
            f"give a pattern such as '{folder}/**/*{suffixes[0]}'"
        )
    others = [file.name for file in files if file not in kept]
    if others := others + sorted(path.name for path in present if kinds.is_foreign(path)):
        warnings.warn(
            f"{listing(others, 3)} in {folder.name or 'the folder'} is unlike the other files, and "
            "is left out",
            stacklevel=2,
        )
    opened = {path.parent for path in present}
    if shut := [p.name for p in present if p.is_dir() and p not in opened and p.name[0] != "."]:
        notes.append(f"folder {listing(sorted(shut))} is not searched")
    return Found(kept, notes)


def _is_lab(path: Path) -> bool:
    """Whether a file is a recording by its format, or has no BIDS name to say otherwise."""
    return kinds.suffix_of(path) in kinds.LAB_SUFFIXES or "sub" not in bids.entities(path)


def _recordings(paths: list[Path]) -> Found:
    """The files in order, without those that are no recordings of the study."""
    files, left = [], defaultdict(list)
    for path in sorted(paths, key=lambda path: natural(str(path))):
        if not path.is_file() or path.name.startswith((".", "~$")):
            continue
        if (why := _fault(path)) is None:
            files.append(path)
        elif why:
            left[why].append(path.name)
    return Found(files, [f"{listing(names, 3)} {why}" for why, names in left.items()])


def _fault(path: Path) -> str | None:
    """Why a file is left out: None if it is not, and "" if that goes without saying."""
    stem, suffix, entities = bids.stem(path), bids.suffix(path), bids.entities(path)
    extension = kinds.suffix_of(path)
    if extension in (".json", ".fdt", ".eeg", ".vmrk"):
        return ""
    if entities.get("acq") in ("crosstalk", "calibration"):
        return "describes the MEG system, and is left out"
    if _EMPTY_ROOM.search(stem) or entities.get("sub") == "emptyroom":
        return "is a recording of the empty room, and is left out"
    if extension == ".fif":
        if _continues_another(path):
            return "continues another file, and is read with it"
        if _NO_RECORDING_IN_FIF.fullmatch(stem.lower()) and not mne_data.holds_recording(path):
            return "holds no recording, and is left out"
    elif extension not in kinds.LAB_SUFFIXES:
        if suffix in _TABLES + _PAPERS:
            return "" if extension in kinds.TEXT_SUFFIXES else "holds no recording, and is left out"
        named = "task" in entities or ("sub" in entities and suffix != "stim")
        if entities.get("desc") == "confounds" or (named and _NO_SERIES.fullmatch(suffix)):
            return "is no time series of the channels by its BIDS name, and is left out"
    return None


def _continues_another(path: Path) -> bool:
    if re.search(r"_split-0*([2-9]|[1-9]\d+)_", path.name):
        return True
    part = re.fullmatch(r"(.*)-\d+(\.fif(\.gz)?)", path.name)
    if part is None or not (first := path.with_name(part[1] + part[2])).exists():
        return False
    return mne_data.continues(first, path)


def check_versions(files: list[Path], *, listed: bool) -> None:
    """Refuse several versions of one run, or only warn if the user ``listed`` them."""
    runs = defaultdict(list)
    for file in files:
        own = bids.entities(file)
        if "sub" in own and not (own.keys() == {"sub"} and bids.suffix(file) not in _SERIES):
            run = frozenset(item for item in own.items() if item[0] not in _VERSIONS)
            runs[file.parent, run, bids.suffix(file)].append(file)
    for first, second, *_ in (each for each in runs.values() if len(each) > 1):
        parts = [p for p in bids.stem(first).split("_") if p not in bids.stem(second).split("_")]
        choice = f"*{parts[0]}_*" if parts else first.name.partition("_")[2]
        text = (
            f"{first.name!r} and {second.name!r} are two versions of the same run, which would "
            f"count twice. Choose one, with a pattern such as '**/*{choice.lstrip('*')}'"
        )
        if not listed:
            raise ValueError(text + ", or list the files if they are different recordings")
        warnings.warn(text, stacklevel=2)
        return
    stems = {file.with_name(bids.stem(file)) for file in files}
    for longer in sorted(stems):
        for ending in re.finditer(r"[ _-][^\W\d]", longer.name[1:]):
            if (shorter := longer.with_name(longer.name[: ending.start() + 1])) in stems:
                warnings.warn(
                    f"by their names, {shorter.name!r} and {longer.name!r} may be two versions of "
                    "the same recording, which would count twice; if so, choose with a pattern",
                    stacklevel=2,
                )
                return
