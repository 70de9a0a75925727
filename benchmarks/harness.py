"""Run each measurement in a process of its own, and keep the results as they arrive.

A study is a list of tasks, a function that measures one task, and a function that reports on the
stored rows. Every study takes the options of `make_parser`.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

Row = dict[str, Any]

ROOT = Path(__file__).resolve().parent.parent
SCHEDULE = ("chains", "tune", "draws")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def make_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--report", action="store_true", help="measure nothing; print tables and redraw figures")
    add("--resume", action="store_true", help="skip the tasks that already have a result")
    add("--results", type=Path, default=ROOT / "output" / f"{name}.json", help="raw results")
    add("--figures", type=Path, default=ROOT / "output", help="folder for the figures")
    add("--timeout", type=float, default=1800, help="seconds before one task is given up")
    return parser


def add_choice(
    parser: argparse.ArgumentParser, flag: str, choices: Iterable[Any], kind: type = str
) -> None:
    """An option that picks some of ``choices``, and by default all."""
    choices = list(choices)
    parser.add_argument(flag, nargs="+", type=kind, choices=choices, default=choices)


def add_schedule(parser: argparse.ArgumentParser) -> None:
    """Options for studies that sample at the model's own defaults unless told otherwise."""
    parser.add_argument("--cores", type=int, default=2)
    for name in SCHEDULE:
        parser.add_argument(f"--{name}", type=int, help="in place of the model's default")


def schedule(options: argparse.Namespace) -> Row:
    return {name: value for name in SCHEDULE if (value := getattr(options, name)) is not None}


def run_study(
    options: argparse.Namespace,
    measure: str,
    tasks: Iterable[Row],
    report: Callable[[list[Row], Path], None],
) -> None:
    """Call ``measure`` ("module:function") on each task's ``name`` and ``settings``, then report.

    A task's ``name`` (a dict) identifies it: a new result replaces the stored one of that name,
    and the others stay. A task that fails is stored with its error and the study goes on; the
    exit status is then 1.
    """
    path = options.results
    rows = json.loads(path.read_text()) if path.exists() else []
    failed = False
    for task in () if options.report else tasks:
        same = [row for row in rows if row["name"] == task["name"]]
        if options.resume and any(_is_done(row, task) for row in same):
            continue
        result = _in_subprocess(measure, task["name"] | task["settings"], options.timeout)
        failed |= "error" in result
        rows = [row for row in rows if row not in same]
        rows.append(task | {"result": result, "provenance": _provenance()})
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(rows))
        path.with_suffix(".part").replace(path)
        print(_describe(task["name"]), "->", _describe(result), file=sys.stderr, flush=True)

    good = [row for row in rows if "error" not in row["result"]]
    if not rows:
        sys.exit(f"{path} holds no results. Run the study without --report first.")
    if good:
        report([row["name"] | row["settings"] | row["result"] for row in good], options.figures)
    for row in rows:
        if "error" in row["result"]:
            print(f"Failed: {_describe(row['name'])}: {row['result']['error']}")
    for line in sorted({row["provenance"] for row in rows}):
        print(f"Measured {line}.")
    sys.exit(int(failed))


def make_task(settings: Row | None = None, **name: Any) -> Row:
    return {"name": name, "settings": settings or {}}


@contextmanager
def metered() -> Iterator[Row]:
    """Measure wall time, this process's CPU time, and the peak memory of it and its workers."""
    usage: Row = {}
    process, finished, peak = psutil.Process(), threading.Event(), 0

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.5):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        yield usage
    finally:
        usage.update(wall_seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)
        finished.set()
        watcher.join()
        unit = 1 if sys.platform == "darwin" else 1024
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        usage["peak_mb"] = max(peak, own) / 2**20


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def number(value: Any) -> str:
    """Three significant digits, and a dash for what was not measured."""
    if value is None or value != value:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def print_table(title: str, header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    if lines := list(lines):
        print(f"### {title}\n")
        for line in [header, ["---"] * len(header), *lines]:
            print("| " + " | ".join(map(number, line)) + " |")
        print()


def make_axes(rows: int, columns: int, size: tuple[float, float], **sharing: Any) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return axes


def save_figure(axes: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    axes.flat[0].figure.savefig(path, dpi=90)


def _is_done(row: Row, task: Row) -> bool:
    return row["settings"] == task["settings"] and "error" not in row["result"]


def _describe(row: Row) -> str:
    scalars = {key: value for key, value in row.items() if not isinstance(value, list | dict)}
    return " ".join(f"{key}={number(value)}" for key, value in scalars.items())


def _provenance() -> str:
    commit = "unknown"
    with suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "rev-parse", "--short", "HEAD"]
        commit = subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.DEVNULL)
    return (
        f"on {datetime.now(UTC):%Y-%m-%d} at commit {commit.strip()}, "
        f"Python {platform.python_version()}, {os.cpu_count()} {platform.machine()} cores"
    )


def _in_subprocess(measure: str, arguments: Row, timeout: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        answer, log = Path(folder, "answer.json"), Path(folder, "log")
        command = [sys.executable, "-m", __name__, measure, json.dumps(arguments), str(answer)]
        with log.open("w") as output:
            child = psutil.Popen(
                command, cwd=ROOT, env=os.environ | ONE_THREAD, stdout=output, stderr=output
            )
        try:
            status = child.wait(timeout)
        except psutil.TimeoutExpired:
            for member in [*child.children(recursive=True), child]:
                with suppress(psutil.Error):
                    member.kill()
            child.wait()
            return {"error": f"not finished after {timeout:g} s"}
        if answer.exists():
            return json.loads(answer.read_text())
        text = log.read_text().strip()
        print(text, file=sys.stderr)
        return {"error": text.splitlines()[-1] if text else f"exit status {status}"}


if __name__ == "__main__":
    module, function = sys.argv[1].split(":")
    outcome = getattr(import_module(module), function)(**json.loads(sys.argv[2]))
    Path(sys.argv[3]).write_text(json.dumps(outcome, default=lambda array: array.tolist()))
