"""Learning a program's kernels and priors from what it computes.

The sampler proposes with what it learns here. Where that is the whole truth, as the probes of
`shortcuts` then show, an edited program is as fast as the shipped one. Stan judges any other.
"""

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.gp.spectral import LOG_LENGTHS, Kernel
from stancorr.mcmc.basis_curves.linear import AMPLITUDE, LENGTH
from stancorr.types import Array

from .layout import Layout
from .problem import Problem

_LEAST_CURVATURE, _NUDGE, _TOLERANCE = 0.04, 0.5, 1e-7


def read_layout(problem: Problem, bound: BoundProgram) -> Layout:
    layout = Layout(problem, bound)
    _fit_normals(layout, bound, layout.priors.location_at < 0)
    if cause := bound.explain(layout.position(layout.priors.at(0.0), None, 0.0)):
        raise StanError(
            "The density must be finite for flat curves, with your own parameters at 0 on Stan's "
            f"unconstrained scale. {cause}"
        )
    own, read = _own_hyperparameters(layout, bound), layout.priors
    layout = Layout(problem, bound, _kernels(problem, layout, bound), list(own))
    priors, known = layout.priors, len(read.location) - 2
    priors.location[:known], priors.spread[:known] = read.location[:known], read.spread[:known]
    for at, (shift, scales) in zip(layout.own, own.values(), strict=True):
        shifted = np.flatnonzero(shift)
        priors.location_at[shifted], priors.slope[shifted] = at, shift[shifted]
        priors.spread_at[np.flatnonzero(scales)] = at
    if own:
        _fit_normals(layout, bound, np.isin(np.arange(len(priors.location)), layout.own))
    return layout


def _fit_normals(
    layout: Layout, bound: BoundProgram, which: Array, extras: Array | float = 0.0
) -> None:
    """Fit a normal to these hyperpriors, from the gradient where no curve moves.

    Their children stay at their own means, where they only add to the slope in a spread.
    """
    priors, gradient = layout.priors, np.zeros(layout.size)
    which = which & (priors.spread > 0)
    children = np.bincount(priors.spread_at[priors.spread_at >= 0], minlength=len(which))
    location, spread = np.full(which.sum(), -1.0), np.ones(which.sum())
    for _ in range(3):
        priors.location[which], priors.spread[which], slopes = location, spread, []
        for side in (-1, 1):
            bound.gradient(layout.position(priors.at(side * which), None, extras), gradient)
            slopes.append((np.r_[gradient[layout.hyper_at], 0, 0] + children)[which])
        curvature = (slopes[0] - slopes[1]) / (2 * spread)
        curvature = np.where(curvature > _LEAST_CURVATURE, curvature, 1 / spread**2)
        location = location + np.clip((slopes[0] + slopes[1]) / (2 * curvature), -5, 5)
        spread = curvature**-0.5
    # Rounding would otherwise let a seed's draws depend on the back end.
    priors.location[which], priors.spread[which] = location.round(9), spread.round(9)


def _own_hyperparameters(layout: Layout, bound: BoundProgram) -> dict[int, tuple[Array, Array]]:
    """The user's parameters that are nothing but parents of hyperparameters, by their places.

    For each: how far it shifts each hyperparameter's mean, and whose sds it is.
    """
    priors, rng, found = layout.priors, np.random.default_rng(0), {}
    alone, read = priors.location_at < 0, (priors.location.copy(), priors.spread.copy())
    hyper = priors.at(0.3 * rng.standard_normal(len(alone)))
    coefficients = 0.1 * rng.standard_normal(layout.used.shape)
    free = np.ones(layout.size, bool)
    free[layout.hyper_at[alone[:-2]]] = False

    def slopes(extras: Array) -> Array:
        bound.gradient(
            layout.position(hyper, coefficients, extras), gradient := np.zeros(len(free))
        )
        return gradient

    taken = np.zeros((2, len(alone)), bool)
    for span in bound.layout.values():
        mine = np.isin(layout.extras, np.arange(layout.size)[span])
        if not mine.any():
            continue
        before = slopes(0.0 * mine)
        moved = ~np.isclose(slopes(_NUDGE * mine), before, rtol=_TOLERANCE, atol=_TOLERANCE)
        moved[span] = False
        for k in np.flatnonzero(mine & moved.any() & ~moved[free].any()):
            _fit_normals(layout, bound, alone, _NUDGE * (np.arange(len(mine)) == k))
            shift = ((priors.location - read[0]) / _NUDGE).round(7)
            scales = np.log((priors.spread + 1e-300) / (read[1] + 1e-300)) / _NUDGE
            # A prior that is not normal is fitted a little differently wherever it lies.
            roles = np.array([np.abs(shift) > 0.05, np.abs(scales) > 0.2])
            if (
                roles.any()
                and np.allclose(scales[roles[1]], 1, atol=0.2)
                and not taken[roles].any()
            ):
                found[int(layout.extras[k])], taken = (shift * roles[0], roles[1]), taken | roles
    priors.location[:], priors.spread[:] = read
    return found


def _kernels(problem: Problem, layout: Layout, bound: BoundProgram) -> list[Kernel]:
    """Each kind's, from the curves that Stan makes of coefficients that are all 1."""
    terms, frequency, kinds = layout.terms, problem.basis.frequency, problem.covariance.kinds
    names = [*(f"{kind.name}_curves" for kind in kinds[:-1]), "curves"]
    hyper, ones = layout.priors.at(0.0), 1.0 * (np.arange(terms.row_size) < terms.smooth_size)
    hyper[terms.scale_at[..., AMPLITUDE]] = 0
    coefficients = np.outer(np.ones(len(terms.noise)), ones)
    coefficients[:, 0] = 0

    def sds(log_length: float) -> list[Array]:
        """Of the intercept's first curve. What the program has renamed reads as zeros."""
        hyper[terms.scale_at[..., LENGTH]] = log_length
        found = bound.transformed(layout.position(hyper, coefficients, 0.0))
        first = (np.atleast_2d(found.get(name, 0.0))[..., 0] for name in names)
        return [np.abs(np.resize(values, len(frequency))) for values in first]

    try:
        seen, table, kernels = sds(-2.0), None, []
        for k, kind in enumerate(kinds):
            for kernel in map(Kernel, (3, 2, 1)):
                same = np.isclose(seen[k], kernel.sds(frequency, np.exp(-2.0)), 1e-9, 0)
                if same[1:].all() or not (kind.inferred and seen[k].any()):
                    break
            else:
                table = table or [sds(log) for log in LOG_LENGTHS]
                logs = np.log(np.array([row[k] for row in table]) + 1e-300)
                kernel = Kernel(table=np.nan_to_num(logs, nan=-700, posinf=0))
            kernels.append(kernel)
    except StanError:  # The program refuses such curves. It will judge every move, then.
        return []
    return kernels
