"""Refuse a fit that cannot fit in memory, before any of it is spent."""

import warnings
from typing import TYPE_CHECKING

from stancorr.memory import available_memory, require_memory
from stancorr.results.mixing import STRICT
from stancorr.user import stacklevel

if TYPE_CHECKING:
    from .specification import Problem

# Stan keeps a value and an adjoint for every intermediate, which comes to about this many bytes
# for each factor entry and observation, each curve and time, and each entry of a dense kernel.
_PER_TERM, _PER_POINT, _PER_KERNEL_ENTRY = 200, 600, 500
_USUAL_DRAWS = 4000


def check_size(times: int, curves: int) -> None:
    """Judge a model by its shape alone, before the slow work of building it.

    ``curves`` counts those that each draw stores: correlations, and inferred means and sds. It is
    an error if even the fewest draws that could count as converged cannot be held.
    """
    each, fewest = 8 * times * curves, STRICT[1]
    shape = f"{curves:,} curves at {times:,} times"
    advice = "Use fewer time points (decimate, or a window) or fewer channels"
    require_memory(fewest * each, f"Even a short fit of {shape}", f"{advice}.")
    if _USUAL_DRAWS * each > (room := available_memory()):
        warnings.warn(
            f"There is memory for about {room // each:,} draws of {shape}, and a default run has "
            f"{_USUAL_DRAWS:,}. {advice}, or ask for fewer draws.",
            stacklevel=stacklevel(),
        )


def check_memory(problem: "Problem", draws: int, workers: int) -> None:
    """``draws`` counts over all chains, and each of the ``workers`` holds its own density."""
    times, data = len(problem.times), problem.observations
    sds = problem.channels if problem.covariance else problem.n_tau
    stored = 8 * draws * times * (len(problem.structure.pair_entries) + problem.n_mu + sds)
    terms = problem.n_entries * data.load.size
    terms += int((problem.structure.sizes**2).sum()) * len(data.partial_at) // 4
    working = _PER_TERM * terms + _PER_POINT * len(problem.process_of_curves) * times
    if not problem.kernels.is_markov:
        working += _PER_KERNEL_ENTRY * times**2
    fixes = "fewer channels or band=, fewer time points (decimate), or fewer "
    fixes += "draws" if stored > workers * working else "cores"
    if not problem.kernels.is_markov:
        fixes += "; the Matern kernel also needs far less than the powered exponential"
    advice = f"Its draws take {stored / 1e9:.1f} GB. Use {fixes}."
    require_memory(stored, "This fit", advice, per_worker=working, workers=workers)
