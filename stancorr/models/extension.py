"""Sample until the fit has converged, by doubling the chains' length within a budget.

Each decision follows from the draws alone, so the seed fixes where the run ends.
"""

import gc
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from stancorr.run.options import MOST_THINNING, Sampling
from stancorr.run.progress import batch_member, deferred_interrupt

if TYPE_CHECKING:
    from stancorr.results.fit import Fit

FitType = TypeVar("FitType", bound="Fit")


def until_converged(sample: Callable[[Sampling], FitType], options: Sampling) -> FitType:
    """Call a model's ``sample`` once if ``draws`` was given, and otherwise as often as needed."""
    fit, sequel = sample(options), options.sequel
    if sequel is None:
        return fit
    from stancorr.results.obstacles import obstacle

    try:
        with deferred_interrupt() as stop:
            while not (fit.interrupted or fit.converged):
                cause, length = obstacle(fit), fit.thin * options.draws
                if cause is None and not sequel.traces:
                    spent = fit.thin >= MOST_THINNING
                    cause = _BUDGET.format(length) if spent else _MEMORY
                if cause is not None:
                    fit.idata.attrs["stopped"] = cause
                    break
                if stop.is_set():
                    fit.idata.attrs["interrupted"] = 1
                    break
                if options.progress is not False:
                    _announce(fit, length)
                del fit
                gc.collect()  # A fit's tree refers to itself, and its draws must make room.
                fit = sample(options)
    except KeyboardInterrupt:  # a second one
        if "fit" not in locals():
            raise
        fit.idata.attrs["interrupted"] = 1
    sequel.traces.clear()
    return fit


_BUDGET = (
    "The chains were extended to {:,} iterations each, which is the limit unless draws= is set."
)
_MEMORY = "The chains were not extended, which needs memory for half as many draws again."


def _announce(fit: "Fit", length: int) -> None:
    member, table = batch_member.get(), fit.diagnostics()
    slow = ", ".join(table.index[~table["converged"]])
    print(
        f"{f'{member.name}: ' if member else ''}Not yet converged ({slow}) after {length:,} "
        f"iterations a chain. Extending to {2 * length:,}, and keeping one in {2 * fit.thin}.",
        file=sys.stderr,
        flush=True,
    )
