"""Refuse a model whose draws cannot fit in memory, before any of it is spent."""

import warnings

from stancorr.memory import available_memory, require_memory
from stancorr.results.mixing import STRICT
from stancorr.user import stacklevel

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
