"""Where segments run: this process, a pool of local processes, or the user's executor."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from stancorr.mcmc.scan import Scan

from .segment import Chain, Limits, Segment, advance

CACHED_SCANS = 8
_IDLE_SECONDS = 30
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# A scan owns scratch buffers, so threads must not share one.
_this_thread = threading.local()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread, which avoids oversubscription and fixes the order of sums.

    Some libraries limit a thread and others the whole process. So every thread that computes
    enters this, and whoever hands work to threads stays in it until they are all done.
    """
    from threadpoolctl import ThreadpoolController

    # SciPy brings a BLAS of its own, and only libraries that are loaded can be limited.
    if any(os.environ.get(name) != "1" for name in _THREAD_VARIABLES):
        import_module("scipy.linalg")
    libraries = ThreadpoolController()
    # Those already limited are left alone: a thread that outlives its run must not "restore" 1.
    wide = [library["filepath"] for library in libraries.info() if library["num_threads"] != 1]
    with libraries.select(filepath=wide).limit(limits=1):
        yield


def run_segment(fingerprint: str, pickled_job: bytes, chain: Chain, limits: Limits) -> Segment:
    """The task that executors run."""
    with _built(fingerprint, pickled_job) as scan:
        return advance(scan, chain, limits)


def import_early(module: str) -> None:
    """What a process can do while it waits. A worker can start on it before there is a job."""
    import_module(module)


def load_job(fingerprint: str, pickled_job: bytes) -> None:
    """The task that makes a worker ready for a job's segments."""
    with _built(fingerprint, pickled_job):
        pass


@contextmanager
def _built(fingerprint: str, pickled_job: bytes) -> Iterator[Scan]:
    """The job is unpickled only if this thread has not built it."""
    scans: dict[str, Scan] = vars(_this_thread).setdefault("scans", {})
    with single_threaded_blas():
        # Out of the cache while in use, so that a scan that raised is never used again.
        scan = scans.pop(fingerprint, None) or pickle.loads(pickled_job).build()
        yield scan
    scans[fingerprint] = scan
    if len(scans) > CACHED_SCANS:
        del scans[next(iter(scans))]


def usable_cores(cores: int | None, tasks: int) -> int:
    """How many processes to use. None means all that affinity and container limits allow."""
    if tasks == 1 or multiprocessing.current_process().daemon:  # a daemon may not have children
        return 1
    if cores is None:
        from loky import cpu_count

        cores = cpu_count()
    return min(cores, tasks)


def local_pool(processes: int) -> Executor:
    """Worker processes that need no ``__main__`` guard, and stay warm for the next fit."""
    from loky import get_reusable_executor

    return get_reusable_executor(
        max_workers=processes,
        timeout=_IDLE_SECONDS,
        initializer=_prepare_worker,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )


def spare_worker(cores: int | None, chains: int, executor: Any) -> Executor | None:
    """The pool that a run with these options will use, if any, so that it can be started early."""
    processes = 1 if executor is not None else usable_cores(cores, chains)
    return local_pool(processes - 1) if processes > 1 else None


def as_executor(executor: Any) -> Executor:
    """Accept a ``concurrent.futures`` executor or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}. "
            "For local processes, pass cores= instead."
        )
    return executor


def _prepare_worker(parent: int) -> None:
    # A terminal sends Ctrl-C to every process of the group; the parent decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A worker whose parent was killed would block for ever on handing in its result."""
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1.0)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
