"""Failures to converge that longer chains would not mend."""

from typing import Any

import numpy as np

from stancorr.run.options import MOST_THINNING
from stancorr.types import Array

from .fit import Fit
from .mixing import mixing_of

_MOST_DIVERGENT = 0.01  # of the iterations
# Chains sit in different modes if together they reach this R-hat, while each alone has this ESS.
_APART, _ESS_ALONE = 1.2, 50
# A small ESS is itself imprecise, so the budget must look too short by this factor.
_DOUBT = 2


def obstacle(fit: Fit) -> str | None:
    """Why an unconverged fit's chains are not worth extending, and what to do, or else None."""
    table, mixing, posterior = fit.diagnostics(), fit._judged(), fit.idata["posterior"].dataset
    failed = table[~table["converged"]]
    cause: str | None = None
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"] * fit.thin
    if fit.divergences > _MOST_DIVERGENT * chains * length:
        cause = "more than 1% of the iterations diverge."
    for name in map(str, failed.index):
        r_hat = mixing[name].r_hat
        if np.isnan(r_hat).all() or (name in fit._pairwise() and np.isnan(r_hat).any()):
            cause = cause or f"the draws of {name} are stuck or not finite. {_LOOK}"
        elif name in posterior and posterior[name].shape[2:] == r_hat.shape:
            cell: Any = (..., *np.unravel_index(np.nanargmax(r_hat), r_hat.shape))
            if r_hat[cell] > _APART:
                cause = cause or _of_chains(name, posterior[name].values[cell])
    shortfall = failed["min_ess"] / failed["ess_bulk"]
    if cause is None and fit.thin < MOST_THINNING < shortfall.max() * fit.thin / _DOUBT:
        cause = (
            f"{shortfall.idxmax()} would need some {shortfall.max() * length:,.0f} iterations a "
            f"chain or more, and the limit is {length // fit.thin * MOST_THINNING:,}. Try a longer "
            f"warm-up, such as tune={max(4 * int(fit.idata.attrs['tune']), 1000)}. {_LOOK}"
        )
    return cause and f"Sampling stopped at {length:,} iterations a chain, because {cause}"


_LOOK = "Look for artefacts or nearly identical channels in the data, or tighten the priors."


def _of_chains(name: str, draws: Array) -> str | None:
    """``draws`` (chain, draw) are of a quantity on which the chains disagree."""
    if (stuck := np.flatnonzero(np.ptp(draws[:, draws.shape[1] // 2 :], axis=1) == 0)).size:
        return f"chain {stuck[0] + 1} is stuck: its {name} no longer moves. {_LOOK}"
    if (mixing_of(draws.T[None]).ess_bulk >= _ESS_ALONE).all():
        means = ", ".join(f"{mean:.3g}" for mean in draws.mean(axis=1))
        return (
            f"the chains are in different modes: each mixes by itself, but their means for one "
            f"value of {name} are {means}. {_LOOK}"
        )
    return None
