"""Files beyond the real limits are refused by a process that may use only 4 GB."""

import gzip
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import h5netcdf
import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook
from scipy.io import savemat

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files and ulimit")

LIMIT, MEMORY = "and the limit is", "within `ulimit -v`"
READER = """
import json, resource, sys, time, warnings
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
warnings.simplefilter("ignore")
import stancorr as sc
for path in sys.argv[1:]:
    start = time.process_time()
    try:
        outcome = repr(sc.read(path))
    except ValueError as error:
        outcome = str(error)
    print(json.dumps([outcome, time.process_time() - start]))
"""


def grow(path, size):
    """Zeros that take no room on the disk."""
    path.touch()
    os.truncate(path, size)


def npy(path, shape=(10**5, 10**3, 10)):
    np.lib.format.open_memmap(path, "w+", float, shape)


def npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in "abc":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 2)}
                np.lib.format.write_array_header_1_0(file, header)


def hdf5(path, shape=(10**5, 10**3, 10)):
    with h5py.File(path, "w") as file:
        file.create_dataset("session/data", shape, float, chunks=True)


def netcdf(path):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"trial": 10**5, "time": 10**3, "channel": 10}
        file.create_variable("y", ("trial", "time", "channel"), float, chunks=(10, 10, 10))


def element(kind, *parts):
    """Of MATLAB's Level 5 format, as a list of pieces, so that zeros can be repeated."""
    size = sum(map(len, parts))
    return [struct.pack("<2I", kind, size), *parts, bytes(-size % 8)]


def matrix(array_class, shape, *content, name=b""):
    flags = element(6, struct.pack("<2I", array_class, 0))
    return element(14, *flags, *element(5, struct.pack("<2i", *shape)), *element(1, name), *content)


def save_level_5(path, pieces):
    savemat(path, {})
    packer = zlib.compressobj(1)
    packed = b"".join([*map(packer.compress, pieces), packer.flush()])
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 15, len(packed)) + packed)


def struct_of_arrays(path):
    """Neither of its two fields is over the limit by itself."""
    field = matrix(8, (300, 10**6), *element(1, *[bytes(10**6)] * 300))
    names = struct.pack("<2Hi", 5, 4, 4), *element(1, b"a\0\0\0b\0\0\0")
    save_level_5(path, matrix(2, (1, 1), *names, *field, *field, name=b"s"))


def empty_cells(path):
    cells = [struct.pack("<2I", 14, 0) * 10**5] * 300
    save_level_5(path, matrix(1, (300, 10**5), *cells, name=b"c"))


def eeglab(path):
    eeg = {"data": "big.fdt", "srate": 100, "nbchan": 100, "pnts": 6 * 10**6, "trials": 1}
    savemat(path, {"EEG": eeg}, appendmat=False)
    grow(path.with_name("big.fdt"), 4 * 6 * 10**8)


def brainvision(path):
    raw = mne.io.RawArray(np.eye(2, 1000), mne.create_info(2, 1000, "eeg"), verbose="error")
    mne.export.export_raw(path.with_name("a.vhdr"), raw, verbose="error")
    grow(path.with_name("a.eeg"), 4 * 6 * 10**8)
    path.with_name("a.vhdr").rename(path)


def gzipped(path, block, count):
    path.write_bytes(gzip.compress(block, 1) * count)


def workbook(path):
    book = Workbook()
    for row in range(1, 4001):
        book.active.cell(row, 16_000, 1)
    book.save(path)


def parquet(path):
    column = np.zeros(6 * 10**6, "i1")
    pd.DataFrame(dict.fromkeys("abcdefghij", column)).to_parquet(path)


def staggered(path):
    """Each trial has times of its own, so that the array would be nearly all gaps."""
    times = np.random.default_rng(1).permutation(60_000)
    table = {"trial": np.arange(60_000) // 3, "time": times, "a": np.sin(times), "b": np.cos(times)}
    pd.DataFrame(table).to_csv(path, index=False)


def participants(path):
    path.mkdir()
    for name in ("sub-1", "sub-2"):
        np.save(path / name, np.random.default_rng(1).normal(size=(50, 2)))
    grow(path / "participants.tsv", 2 * 10**9)


CASES = {
    "bytes.csv": (lambda path: (path.write_text("a,b\n1,2\n"), grow(path, 2 * 10**9)), LIMIT),
    "bytes.csv.gz": (lambda path: gzipped(path, b"1.25,2.5\n" * 10**6, 120), LIMIT),
    "cells.csv.gz": (lambda path: gzipped(path, b"1,2\n" * 10**6, 30), LIMIT),
    "cells.xlsx": (workbook, LIMIT),
    "cells.parquet": (parquet, LIMIT),
    "staggered.csv": (staggered, LIMIT),
    "study": (participants, LIMIT),
    "values.npy": (npy, LIMIT),
    "values.npz": (npz, LIMIT),
    "values.h5": (hdf5, LIMIT),
    "values.nc": (netcdf, LIMIT),
    "hdf5.mat": (hdf5, LIMIT),
    "struct.mat": (struct_of_arrays, LIMIT),
    "cells.mat": (empty_cells, LIMIT),
    "values.set": (eeglab, LIMIT),
    "values.vhdr": (brainvision, LIMIT),
    # These are within the limits, and would fill the memory only after a long wait.
    "memory.csv.gz": (lambda path: gzipped(path, b"1.5,2.5\n" * 10**6, 24), MEMORY),
    "memory.npy": (lambda path: npy(path, (10**5, 10**3, 4)), MEMORY),
    "memory.h5": (lambda path: hdf5(path, (10**5, 10**3, 4)), MEMORY),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    for name, (write, _) in CASES.items():
        write(folder / name)
    command = [sys.executable, "-c", READER, *(str(folder / name) for name in CASES)]
    child = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    return dict(zip(CASES, map(json.loads, child.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_a_file_that_is_too_large_is_refused(outcomes, name):
    message, seconds = outcomes[name]
    print(f"{name}: {seconds:.1f} CPU seconds")
    assert CASES[name][1] in message and "Save only the channels" in message
