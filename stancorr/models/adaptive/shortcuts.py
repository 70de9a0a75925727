"""Faster stand-ins for a Stan program on its data, and the checks that they are the same."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stancorr.bridge.program import BoundProgram
from stancorr.mcmc.basis_curves.guide import Guide
from stancorr.mcmc.basis_curves.linear import Map
from stancorr.mcmc.basis_curves.target import Likelihood, Point
from stancorr.types import Array

from .compiled import CompiledLikelihood
from .layout import Layout
from .problem import Problem
from .recorder import Recorder, Rows
from .through_stan import StanLikelihood

_CELLS, _TRIALS, _ROWS = 3, 2, 4  # of the sample on which the compiled density is checked
_PROBE_SIZES = (0.1, 0.4, 1.0)  # in prior sds
_TOLERANCE = 1e-7


def sample_of(problem: Problem) -> tuple[Problem, dict[int, Array]]:
    """A few reported rows, and a few trials of a few cells, with the most missing among them."""

    def spread(size: int, most: int) -> Array:
        return np.linspace(0, size - 1, min(size, most)).round().astype(int)

    everything, trials = problem.trials(), {}
    for cell in spread(len(everything), _CELLS):
        by_holes = np.argsort(np.isnan(everything[cell]).sum(axis=(1, 2)), kind="stable")
        trials[int(cell)] = everything[cell][by_holes[spread(len(by_holes), _TRIALS)]]
    return replace(problem, reported=problem.reported[spread(len(problem.reported), _ROWS)]), trials


def compiled_agrees(
    problem: Problem, trials: dict[int, Array], layout: Layout, bound: BoundProgram
) -> bool:
    """Whether compiled code gives the density and the curves that ``bound`` does."""
    compiled = CompiledLikelihood(problem, layout.terms, trials, len(layout.extras) > 0)
    # This needs none of the sampler's kernels, which another process may still be compiling.
    compiled.value(Point.empty(layout.terms, len(layout.priors.location), len(layout.extras)))
    if not agree(layout, compiled, StanLikelihood(layout, bound)):
        return False
    recorder = Recorder(problem, Rows(0, np.zeros(0), np.zeros((1, 0))), layout, None)
    point, linear = next(_probes(layout))
    ours = recorder.variables(point, linear, np.arange(len(problem.reported)))
    stan = bound.constrain(layout.position_of(point), everything=True)
    names = {"corr", "mu", "sigma", "sd_over_scale"}.intersection(ours)
    return all(_close(ours[name].ravel(), stan[name].ravel()) for name in names)


def agree(layout: Layout, first: Likelihood, second: Likelihood) -> bool:
    """Whether two densities differ by a constant, at points near the prior's centre and far."""
    values = []
    with np.errstate(invalid="ignore"):
        for point, linear in _probes(layout):
            gradients = []
            for side in (first, second):
                values.append(side.gradient(point, linear))
                gradients.append(np.r_[point.gradient.ravel(), point.extra_gradient])
            if not _close(*gradients):
                return False
        return _close(np.diff(values[::2]), np.diff(values[1::2]))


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


def _probes(layout: Layout) -> Iterator[tuple[Point, Map]]:
    rng, priors, terms = np.random.default_rng(0), layout.priors, layout.terms
    curves, pooled = np.arange(len(terms.noise)), priors.location_at >= 0
    for size in _PROBE_SIZES:
        hyper = priors.location + 0.5 * size * priors.spread * rng.standard_normal(len(pooled))
        hyper[pooled] = hyper[priors.location_at[pooled]] + 0.3 * rng.standard_normal(pooled.sum())
        coefficients = size * rng.standard_normal(layout.used.shape) * layout.used
        linear = Guide.of(terms, np.ones(len(curves)), np.eye(len(curves)), hyper).linear
        point = Point.empty(terms, len(hyper), len(layout.extras))
        # Many rows that are all far from the identity make a nearly singular matrix.
        linear.values(coefficients, values := point.values)
        shrink = 1 / max(1.0, float(np.linalg.norm(values) / np.linalg.norm(terms.fixed[:, 0])) / 4)
        point.hyper[:], point.coefficients[:] = hyper, shrink * coefficients
        point.extras[:] = 0.5 * size * rng.standard_normal(len(layout.extras))
        values *= shrink
        yield point, linear


def _close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= _TOLERANCE * (1 + np.abs(first).max()) < np.inf)
