"""Stan's audit of a shortcut, such as compiled code, that stands in for it while the chains run."""

import math
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stancorr.mcmc.scan import Job, State
from stancorr.user import stacklevel

from .driver import Run, run_chains
from .options import Sampling, Sequel
from .segment import Segment

# A log density that is this close to Stan's, up to a constant, gives the same posterior to 0.1%.
_TOLERANCE, _ROUNDING = 1e-3, 1e-9
_LARGEST = 1e8  # In a larger log density, rounding could hide a difference that matters.
_SHARE = 0.02  # of the chains' CPU time
# Fits of one model share its Stan program and compiled copy, which work in buffers of their own.
_one_at_a_time = threading.RLock()


class _MismatchError(Exception):
    pass


class Audit:
    """It looks at each chain's first and last state to arrive, and at others as time allows.

    Parameters
    ----------
    gap
        Stan's log density at a state less the shortcut's, which must be the same at every state.
        It is NaN if anything else that the two compute differs.
    shortcut, data
        Words for what is audited, and on which data.
    """

    def __init__(self, gap: Callable[[State], float], shortcut: str, data: str) -> None:
        self._gap, self._shortcut, self._data = gap, shortcut, data
        self._gaps: list[float] = []
        self._chains: set[int] = set()
        self._credit = 0.0

    def see(self, segment: Segment, last: bool) -> None:
        chain, began = segment.chain, time.thread_time()
        self._credit += _SHARE * segment.cpu_seconds
        if chain.state is None or not (
            last or self._credit > 0 or chain.number not in self._chains
        ):
            return
        where = f"At iteration {chain.iteration} of chain {chain.number + 1}, {self._shortcut}"
        if abs(density := chain.state.log_density) > _LARGEST:
            if last:
                raise _MismatchError(f"{where} gave a log density of {density:.3g}.")
            return
        self._chains.add(chain.number)
        with _one_at_a_time:
            self._gaps.append(gap := float(self._gap(chain.state)))
        self._credit -= time.thread_time() - began
        apart = abs(gap - self._gaps[0])
        if not apart <= _TOLERANCE + _ROUNDING * abs(density):
            how = f"by {apart:.3g} in the log density" if math.isfinite(apart) else "altogether"
            raise _MismatchError(f"{where} differed from Stan's program {how}.")

    def record(self) -> dict[str, Any]:
        count, apart = len(self._gaps), max(self._gaps, default=0) - min(self._gaps, default=0)
        summary = (
            f"Stan's program confirmed {self._shortcut} on {self._data}, at {count} states of the "
            f"chains. The log densities agreed to within {max(apart, 1e-12):.0e}."
        )
        return {"passed": True, "states": count, "largest_gap": apart, "summary": summary}


def run_audited(plan: Callable[[str], tuple[Job, Audit | None]], options: Sampling) -> Run:
    """Sample under audit. If that fails, say so, and start again with Stan judging every iteration.

    ``plan`` takes a choice of ``judge``. It returns no audit if its job takes no shortcut.
    """
    so_far = options.sequel or Sequel()
    if so_far.mismatch is None:
        with _one_at_a_time:
            job, audit = plan(options.judge)
        if audit is None:
            record = {"passed": True, "summary": "Stan's program judged every iteration."}
            return run_chains(job, options)._replace(audit=record)
        audit = so_far.audit = so_far.audit or audit
        try:
            return run_chains(job, options, audit.see)._replace(audit=audit.record())
        except _MismatchError as error:
            so_far.mismatch = str(error)
        warnings.warn(
            f"{so_far.mismatch} Those draws are discarded, and sampling starts again with Stan "
            "judging every iteration, which is slower. Pass judge='stan' to do so from the start.",
            stacklevel=stacklevel(),
        )
    beside = None if options.checkpoint is None else f"{options.checkpoint}.stan-judged"
    with _one_at_a_time:
        job = plan("stan")[0]
    run = run_chains(job, replace(options, checkpoint=beside))
    summary = f"{so_far.mismatch} So it was discarded, and Stan's program judged every iteration."
    return run._replace(audit={"passed": False, "summary": summary})
