"""Wall time from process start: to import, and to the table of a default fit of the small case.

The first run fills the caches and is not counted. "cold" starts each run with empty caches.
"""

import os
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
data = sc.simulate.waves("small", seed=1)
print(sc.DynamicModel(data.y, data.times).sample(seed=1, cores=2).correlation())
"""
STEPS = {
    "import": ("`import stancorr`", "import stancorr"),
    "model": ("`from stancorr import DynamicModel`", "from stancorr import DynamicModel"),
    "fit": ("Small fit to its table, 2 cores", FIT),
    "cold": ("The same with empty caches", FIT),
}


def measure(step: str, repeats: int) -> Row:
    def seconds() -> float:
        with tempfile.TemporaryDirectory() as empty:
            # A user's shell does not limit the threads, so neither does this one.
            env = {k: v for k, v in os.environ.items() if k not in harness.ONE_THREAD}
            if step == "cold":
                env |= {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty}
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", STEPS[step][1]], check=True, env=env)
            return time.perf_counter() - start

    times = [seconds()] if step == "cold" else [seconds() for _ in range(repeats + 1)][1:]
    return {"median": statistics.median(times), "slowest": max(times), "runs": len(times)}


def report(rows: list[Row], figures: Path) -> None:
    lines = [[STEPS[row["step"]][0], row["median"], row["slowest"], row["runs"]] for row in rows]
    harness.print_table("Start-up", ["From process start", "Median s", "Slowest s", "Runs"], lines)


def main() -> None:
    parser = harness.make_parser("startup", __doc__)
    harness.add_choice(parser, "--steps", STEPS)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    tasks = [harness.make_task({"repeats": options.repeats}, step=step) for step in options.steps]
    harness.run_study(options, "benchmarks.startup:measure", tasks, report)


if __name__ == "__main__":
    main()
