"""Tell a file's format, and name the way round one that is not read."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from stancorr.inputs import limits

from . import hdf5

MNE_KINDS = ("FIF", "EDF", "BDF", "BrainVision")
_BY_SUFFIX = {
    **{".npy": "NumPy", ".npz": "NumPy", ".mat": "MATLAB", ".set": "MATLAB", ".fif": "FIF"},
    **{".edf": "EDF", ".bdf": "BDF", ".vhdr": "BrainVision", ".parquet": "Parquet"},
}
LAB_SUFFIXES = (".fif", ".edf", ".bdf", ".vhdr", ".set")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".1d", ".dat", ".tab", ".asc")
SUFFIXES = (*_BY_SUFFIX, *TEXT_SUFFIXES, ".xlsx", ".h5", ".hdf5", ".nc", ".zip", ".pq")

_GIVE = "open it with {}, and give the result to stancorr in Python"
_SAVE = "save the table as xlsx or CSV"
# Suffixes, what such a file is, and the way round.
_NOT_READ = (
    (".eeg .vmrk", "a part of a BrainVision recording", "give its .vhdr file"),
    (".fdt", "a part of an EEGLAB data set", "give its .set file"),
    (".gdf", "a GDF recording", _GIVE.format("mne.io.read_raw_gdf")),
    (".cnt", "a Neuroscan or ANT recording", _GIVE.format("mne.io.read_raw")),
    (".cdt .dap .rs3", "a Curry recording", _GIVE.format("mne.io.read_raw_curry")),
    (".mff", "an EGI recording", _GIVE.format("mne.io.read_raw_egi")),
    (".ds .meg4 .res4", "a CTF recording", _GIVE.format("mne.io.read_raw_ctf")),
    (".sqd .con", "a KIT recording", _GIVE.format("mne.io.read_raw_kit")),
    (".snirf", "a SNIRF recording", _GIVE.format("mne.io.read_raw_snirf")),
    (".lay", "a Persyst header", _GIVE.format("mne.io.read_raw_persyst")),
    (".hea", "a WFDB header", _GIVE.format("wfdb.rdsamp")),
    (".xdf", "an XDF recording", _GIVE.format("pyxdf.load_xdf")),
    (".nwb", "an NWB file", _GIVE.format("pynwb")),
    (".abf .smr .plx .ncs .nev .ns3 .ns5 .rhd", "an amplifier's own file", _GIVE.format("neo")),
    (".nii .gii .mgz", "a brain image", "extract its regions' series with nilearn, as a table"),
    (".elc .sfp .ced .locs .elp .bvef", "a list of electrode positions", "give the recording"),
    (".pkl .pickle", "a pickle, which can run code", _GIVE.format("pandas.read_pickle")),
    (".rds .rdata .rda", "an R file", "save the table with write.csv"),
    (".sav", "an SPSS file", _GIVE.format("pandas.read_spss")),
    (".dta", "a Stata file", _GIVE.format("pandas.read_stata")),
    (".sas7bdat", "a SAS file", _GIVE.format("pandas.read_sas")),
    (".feather .arrow", "an Arrow file", _GIVE.format("pandas.read_feather")),
    (".json .jsonl", "JSON", _GIVE.format("pandas.read_json")),
    (".wav", "a sound file", _GIVE.format("scipy.io.wavfile.read")),
    (".ods .xlsb .numbers .docx .pdf", "a document that is not xlsx", _SAVE),
    (".tar .tgz .7z .rar .bz2 .xz .zst", "an archive", "unpack it"),
)


def suffix_of(path: Path) -> str:
    """A file's suffix in lower case, before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def refuse_unread(path: Path) -> None:
    """Raise ValueError if the name shows a format that is not read."""
    for suffixes, what, way in _NOT_READ:
        if suffix_of(path) in suffixes.split():
            raise ValueError(f"it is {what}, and is not read as it stands; {way}")


def is_foreign(path: Path) -> bool:
    """Whether the name is that of a recording in a format that is not read."""
    return any(
        suffix_of(path) in suffixes.split() and re.match(r"an? [\w ]+ recording$", what)
        for suffixes, what, _ in _NOT_READ
        if "part of" not in what
    )


def kind_of(path: Path) -> str:
    """A file's format, by its first bytes where they tell: its name may not."""
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"MATLAB "):
        return "MATLAB"
    refuse_unread(path)
    named = _BY_SUFFIX.get(suffix_of(path))
    if head.startswith(b"PK\x03\x04"):
        with damaged("zip"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.startswith("xl/") for name in names):
            return "xlsx"
        return "NumPy" if any(name.endswith(".npy") for name in names) else "text"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if head.startswith(b"SR_RESEARCH"):
        raise ValueError(f"it is EyeLink's EDF; convert it to ASC, {_GIVE.format('MNE')}")
    if head.startswith(b"\x89HDF") and named != "MATLAB":
        with damaged("HDF5"):
            kind = hdf5.convention(path)
        if library := {"NWB": "pynwb", "pandas": "pandas.read_hdf"}.get(kind):
            raise ValueError(f"it is in {kind}'s own layout of HDF5; {_GIVE.format(library)}")
        return kind
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "netCDF"
    if head.startswith(b"PAR1\x15"):
        return _installed("Parquet")
    if head.lstrip(b"\xef\xbb\xbf").replace(b" ", b"").startswith(b"BrainVision") and not named:
        raise ValueError("it is a BrainVision header or marker file; give the one named .vhdr")
    return _installed(named or "text")


def _installed(kind: str) -> str:
    if kind in MNE_KINDS or kind == "Parquet":
        module = "pyarrow" if kind == "Parquet" else "mne"
        if find_spec(module) is None:
            raise ValueError(f"reading {kind} needs {module}: pip install {module}")
    return kind


@contextmanager
def damaged(kind: str, passing: type[Exception] = limits.Refusal) -> Iterator[None]:
    """Libraries fail on a damaged file in every possible way; report all but ``passing`` alike."""
    try:
        yield
    except (passing, MemoryError, PermissionError, Warning):
        raise
    except FileNotFoundError as error:
        raise ValueError(f"a file that belongs to it is missing ({error})") from error
    except Exception as error:
        raise ValueError(f"it is damaged, or is not a {kind} file ({error})") from error
