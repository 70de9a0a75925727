"""What "converged" means, and what to tell the user when a fit has not."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from stancorr.types import Array

from .mixing import LENIENT, MIN_DRAWS, STRICT, Mixing

_COLUMNS = ["r_hat", "ess_bulk", "max_r_hat", "min_ess", "converged", "ess_tail", "min_ess_tail"]


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


def diagnostic_table(
    mixing: Mapping[str, Mixing], strict: set[str], broken: set[str]
) -> pd.DataFrame:
    """Each variable's worst R-hat and ESS, beside their limits.

    Cells that never change, like the zeros of a triangular factor, are passed over. Variables
    in ``broken`` fail whatever their other cells say.
    """
    rows = {}
    for name, (bulk, r_hat, tail) in mixing.items():
        max_r_hat, min_bulk, min_tail = STRICT if name in strict else LENIENT
        r_hat = np.fmax.reduce(r_hat, axis=None, initial=np.nan)
        bulk, tail = (np.fmin.reduce(ess, axis=None, initial=np.nan) for ess in (bulk, tail))
        passed = not (name in broken or r_hat > max_r_hat or bulk < min_bulk or tail < min_tail)
        rows[name] = (r_hat, bulk, max_r_hat, min_bulk, passed, tail, min_tail)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("variable")


def complaints(
    table: pd.DataFrame, *, draws: int, tune: int, stopped: str | None = None
) -> list[str]:
    """A sentence for each failure in a diagnostic table, then advice.

    ``draws`` counts before any thinning. ``stopped`` says why the chains were not extended further.
    """
    failed = table[~table["converged"].astype(bool)]
    if failed.empty:
        return []
    if draws < MIN_DRAWS:
        return [f"Convergence cannot be judged from {draws} draws a chain. Try draws=1000."]
    lines, shortfall, disagree = [], 2.0, False
    for name, row in failed.iterrows():
        faults = []
        if row.r_hat > row.max_r_hat:
            faults.append(f"R-hat reaches {row.r_hat:.3f} (limit {row.max_r_hat})")
            disagree = True
        if row.ess_bulk < row.min_ess:
            faults.append(f"bulk ESS falls to {int(row.ess_bulk)} (at least {row.min_ess} needed)")
            shortfall = max(shortfall, 1.5 * row.min_ess / row.ess_bulk)
        elif row.ess_tail < row.min_ess_tail:
            faults.append(
                f"tail ESS falls to {int(row.ess_tail)} (at least {row.min_ess_tail} needed), so "
                "the ends of its intervals are imprecise"
            )
        if row.ess_tail < row.min_ess_tail:
            shortfall = max(shortfall, 1.5 * row.min_ess_tail / row.ess_tail)
        lines.append(f"{name}: {' and '.join(faults) or 'the draws are stuck or not finite'}.")
    longer = 100 * math.ceil(max(draws * min(shortfall, 10), 1000) / 100)
    if stopped:
        lines.append(f"{stopped} To run longer all the same, set draws={2 * draws}.")
    elif disagree:
        lines.append(
            f"Sample again with tune={max(2 * tune, 500)}, draws={longer}. If R-hat stays high, "
            "the chains have found different solutions: check the data for artefacts, or "
            "tighten the priors."
        )
    else:
        lines.append(f"Sample again with draws={longer}.")
    return lines


def divergence_complaint(
    diverging: Array, tune: int, thin: int, *, has_target_accept: bool
) -> list[str]:
    count = int(diverging.sum())
    if count == 0:
        return []
    remedy = "target_accept=0.99" if has_target_accept else f"tune={max(2 * tune, 500)}"
    return [
        f"{count} of {diverging.size * thin} iterations diverged, so part of the posterior may "
        f"have been missed. Sample again with {remedy}; if they persist, tighten the priors, and "
        "look for outliers or nearly identical channels."
    ]
