"""Time from process start: to import, and to the table of a default fit of the small case.

The first run fills the caches and is not counted. "cold" starts each run with empty caches. With
--against, another checkout of stancorr is timed in turn with this one, on the same seeds.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import Row

FIT = """
import stancorr as sc
data = sc.simulate.waves("small", seed=SEED)
str(sc.DynamicModel(data.y, data.times).sample(seed=SEED, cores=2).correlation())
"""
STEPS = {
    "import": ("`import stancorr`", "import stancorr"),
    "model": ("`from stancorr import DynamicModel`", "from stancorr import DynamicModel"),
    "fit": ("Small fit to its table, 2 cores", FIT),
    "cold": ("The same with empty caches", FIT),
}


def run_once(step: str, checkout: str, seed: int) -> tuple[float, float]:
    """Wall seconds until the result, and CPU seconds of the process and its workers."""
    code = f"SEED = {seed}\n{STEPS[step][1]}\nimport time; print(time.time())"
    with tempfile.TemporaryDirectory() as empty:
        # A user's shell neither limits the threads nor has Python parse every module anew.
        unusual = (*harness.ONE_THREAD, "PYTHONDONTWRITEBYTECODE")
        env = {k: v for k, v in os.environ.items() if k not in unusual}
        env["PYTHONPATH"] = checkout
        if step == "cold":
            env |= {"NUMBA_CACHE_DIR": empty, "STANCORR_CACHE": empty}
        cpu, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.time()
        end = subprocess.check_output([sys.executable, "-c", code], cwd=empty, env=env)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
        return float(end.split()[-1]) - start, cpu


def measure(step: str, repeats: int, against: str | None) -> Row:
    checkouts = {"": str(harness.ROOT)} | ({"other_": against} if against else {})
    for checkout in checkouts.values() if step != "cold" else ():
        run_once(step, checkout, 1)
    runs = [
        {prefix: run_once(step, checkout, seed) for prefix, checkout in checkouts.items()}
        for seed in range(1, repeats + 1)
    ]
    return {
        f"{prefix}{name}": statistics.median(run[prefix][k] for run in runs)
        for prefix in checkouts
        for k, name in enumerate(("wall", "cpu"))
    }


def report(rows: list[Row], figures: Path) -> None:
    header = ["From process start", "Runs", "Median s", "CPU s"]
    lines = [[STEPS[row["step"]][0], row["repeats"], row["wall"], row["cpu"]] for row in rows]
    if all(row["against"] for row in rows):
        header += ["Other's s", "Other's CPU s", "Ratio", "CPU ratio"]
        for line, row in zip(lines, rows, strict=True):
            line += [row["other_wall"], row["other_cpu"]]
            line += [row[name] / row[f"other_{name}"] for name in ("wall", "cpu")]
    harness.print_table("Start-up", header, lines)


def main() -> None:
    parser = harness.make_parser("startup", __doc__)
    harness.add_choice(parser, "--steps", STEPS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    options = parser.parse_args()
    if options.against and not (options.against / "stancorr").is_dir():
        parser.error(f"{options.against} has no folder stancorr")
    against = options.against and str(options.against.resolve())
    settings = {"repeats": options.repeats, "against": against}
    tasks = [harness.make_task(settings, step=step) for step in options.steps]
    harness.run_study(options, "benchmarks.startup:measure", tasks, report)


if __name__ == "__main__":
    main()
