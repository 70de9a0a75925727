"""The two ways to turn Stan code into a ``bridgestan.StanModel``, and their caches."""

import functools
import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from .source import Source, StanError

BACKENDS = ("stanli", "native")
# Seeds random numbers in transformed data, which must be the same for every chain.
MODEL_SEED = 1
_KEPT_TRANSLATIONS = 200
_loading = threading.Lock()


@functools.lru_cache(maxsize=64)
def compile_mir(source: Source) -> str:
    """Stan's intermediate form of a program. This is also the syntax check for every back end.

    It is kept on disk where that can be done, for the workers and for the next run.
    """
    import stanli

    file = _cache_folder() / "mir" / _key(stanli.build_id(), source)
    with suppress(OSError, ValueError):
        checksum, _, mir = file.read_bytes().partition(b"\n")
        if checksum == _checksum(mir):  # Another process may be writing it.
            return mir.decode()
    try:
        mir = str(stanli.stan_to_mir(source.text)).encode()
    except RuntimeError as error:
        raise StanError(source.locate(str(error))) from None
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(_checksum(mir) + b"\n" + mir)
        for old in sorted(file.parent.iterdir(), key=os.path.getmtime)[:-_KEPT_TRANSLATIONS]:
            old.unlink()
    return mir.decode()


def load_model(source: Source, name: str, data: str, backend: str) -> Any:
    """A ``bridgestan.StanModel`` for a program and its JSON data."""
    import bridgestan
    import orjson
    import stanli

    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, not {backend!r}.")
    mir = compile_mir(source)
    if backend == "native":
        library = _native_library(source)
    else:
        # stanli.bridgestan_model parses and rewrites all the data only to add its manifest, which
        # takes seconds for a large recording. Splicing the manifest in gives the same document.
        library = stanli._runtime_lib_path()
        manifest = orjson.dumps({"build_id": stanli.build_id(), "mir": mir, "name": "model"})
        data = f'{{"__stanli":{manifest.decode()}{"," * (data != "{}")}{data[1:]}'
    try:
        with _without_tbb() if backend == "stanli" else nullcontext():
            return bridgestan.StanModel(library, data, seed=MODEL_SEED, warn=False)
    except OSError as error:
        raise StanError(f"The {backend} back end cannot load {library}: {error}") from None
    except AttributeError as error:  # The library lacks a function.
        raise StanError(
            f"The {backend} back end does not match bridgestan {bridgestan.__version__}. If "
            f"BRIDGESTAN is set, point it at the sources of that version. ({error})"
        ) from None
    except RuntimeError as error:
        raise StanError(f"{name} cannot be set up: {source.locate(str(error))}") from None


@contextmanager
def _without_tbb() -> Iterator[None]:
    """On Windows, BridgeStan downloads its sources to find a library that stanli does not need."""
    from bridgestan import compile as setup

    if not setup.IS_WINDOWS:
        yield
        return
    with _loading:
        found, setup.WINDOWS_PATH_SET = setup.WINDOWS_PATH_SET, True
        try:
            yield
        finally:
            setup.WINDOWS_PATH_SET = found


def _cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("STANCORR_CACHE") or platformdirs.user_cache_dir("stancorr"))


def _key(toolchain: str, source: Source) -> str:
    return _checksum(f"{toolchain}\0{source.text}".encode()).decode()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:24].encode()


def cached_build(source: Source, toolchain: str, build: Callable[[Path], Path]) -> Path:
    """The binary that ``build`` makes from a ``.stan`` file, built once per source and toolchain.

    The build runs in a scratch folder that is renamed when it has succeeded, so neither a failure
    nor a second process that builds the same program leaves a broken entry.
    """
    root, key = _cache_folder(), _key(toolchain, source)
    entry = root / key
    if not entry.is_dir():
        root.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=root, prefix="building"))
        try:
            stan_file = scratch / f"model_{key}.stan"
            stan_file.write_text(source.text, encoding="utf-8")
            (scratch / "binary").write_text(build(stan_file).name)
            try:
                scratch.rename(entry)
            except OSError:
                if not entry.is_dir():
                    raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    return entry / (entry / "binary").read_text()


def describe_toolchain(folder: str, version: str) -> str:
    """What a binary depends on apart from its source: the installation and its flags."""
    local = Path(folder, "make", "local")
    flags = local.read_text() if local.is_file() else ""
    return f"{Path(folder).resolve()}\0{version}\0{flags}\0{os.environ.get('CXXFLAGS', '')}"


def _native_library(source: Source) -> Path:
    import bridgestan

    def build(stan_file: Path) -> Path:
        # Chains may share a library between threads, as they do on a Dask worker.
        return bridgestan.compile_model(stan_file, make_args=["STAN_THREADS=true"])

    try:
        folder = bridgestan.compile.get_bridgestan_path()
        return cached_build(source, describe_toolchain(folder, bridgestan.__version__), build)
    except (OSError, RuntimeError, ValueError) as error:
        raise StanError(
            "backend='native' needs a C++ compiler and BridgeStan's sources, in the folder that "
            f"the BRIDGESTAN variable names; backend='stanli' needs neither. {error}"
        ) from None
