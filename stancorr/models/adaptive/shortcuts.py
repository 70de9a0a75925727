"""Faster stand-ins for a Stan program on its data, and the probes that show them to be the same."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from stancorr.gp.spectral import LOG_STEP
from stancorr.mcmc.basis_curves.guide import Guide
from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.target import Likelihood, Point
from stancorr.spacing import spaced
from stancorr.types import Array

from .layout import Layout
from .problem import Problem

_PROBE_SIZES = (0.1, 0.4, 1.0)  # in prior sds
_TOLERANCE = 1e-7
_FEWEST_CELLS, _FEWEST_TRIALS, _ROWS = 3, 4, 4  # of a sample, which still takes every branch


def sample_of(problem: Problem, most: int) -> tuple[Problem, dict[int, Array]]:
    """A few reported rows, and about so many trials, with the most and least missing among them."""
    everything, trials = problem.trials(), {}
    cells = spaced(len(everything), max(most // _FEWEST_TRIALS, _FEWEST_CELLS))
    for cell in cells:
        by_holes = np.argsort(np.isnan(everything[cell]).sum(axis=(1, 2)), kind="stable")
        chosen = by_holes[spaced(len(by_holes), max(most // len(cells), _FEWEST_TRIALS))]
        trials[int(cell)] = everything[cell][chosen]
    return replace(problem, reported=problem.reported[spaced(len(problem.reported), _ROWS)]), trials


def condense(trials: Array) -> Array:
    """At most one more trial than channels, with the same mean and covariance at every time.

    Under a normal likelihood they stand for all the trials, once their weight is raised to match.
    """
    count, _, channels = trials.shape
    if count <= channels + 1 or np.isnan(trials).any():
        return trials
    mean = trials.mean(axis=0)
    root = np.linalg.qr((trials - mean).swapaxes(0, 1), mode="r") * np.sqrt((channels + 1) / count)
    contrasts = np.linalg.qr(np.c_[np.ones(channels + 1), np.eye(channels + 1, channels)])[0][:, 1:]
    return mean + (contrasts @ root).swapaxes(0, 1)


def agree(layout: Layout, first: Likelihood, second: Likelihood, *, wholly: bool = True) -> bool:
    """Whether two densities differ by a constant, at points near the prior's centre and far.

    Unless ``wholly``, they need only agree on the coefficients, given all else.
    """
    values = []
    with np.errstate(invalid="ignore"):
        for point, linear in probes(layout):
            gradients = []
            for side in (first, second):
                values.append(side.gradient(point, linear))
                gradients.append(np.r_[point.gradient.ravel(), wholly * point.extra_gradient])
            if not close(*gradients):
                return False
        gaps = np.subtract(values[::2], values[1::2])
        return not wholly or bool(np.ptp(gaps) < 1e-4 + 1e-10 * np.abs(values).max())


def same_variables(
    ours: Mapping[str, Array], stan: Mapping[str, Array], tolerance: float = _TOLERANCE
) -> bool:
    return all(name in stan and close(x, stan[name], tolerance) for name, x in ours.items())


def probes(layout: Layout) -> Iterator[tuple[Point, Map]]:
    """Their lengths are those of a kernel's table, which is exact there."""
    rng, priors, terms = np.random.default_rng(0), layout.priors, layout.terms
    curves = np.arange(len(terms.noise))
    for size in _PROBE_SIZES:
        hyper = priors.at(np.clip(size * rng.standard_normal(len(priors.location)), -1, 1))
        hyper = np.where(priors.partner_at < 0, hyper, LOG_STEP * np.round(hyper / LOG_STEP))
        coefficients = size * rng.standard_normal(layout.used.shape) * layout.used
        linear = Guide.of(terms, np.ones(len(curves)), np.eye(len(curves)), hyper).linear
        point = layout.new_point()
        # Many rows that are all far from the identity make a nearly singular matrix.
        linear.values(coefficients, values := point.values)
        shrink = 1 / max(1.0, float(np.linalg.norm(values) / np.linalg.norm(terms.fixed[:, 0])) / 4)
        point.hyper[:], point.coefficients[:] = hyper, shrink * coefficients
        point.extras[:] = 0.5 * size * rng.standard_normal(len(layout.extras))
        values *= shrink
        yield point, linear


def close(first: Array, second: Array, tolerance: float = _TOLERANCE) -> bool:
    first, second = (
        np.nan_to_num(first, nan=1e300).ravel(),
        np.nan_to_num(second, nan=1e300).ravel(),
    )
    sizes = 1 + np.abs(first).max(initial=0, where=np.abs(first) < 1e300)
    return first.size == second.size and bool((np.abs(first - second) <= tolerance * sizes).all())
