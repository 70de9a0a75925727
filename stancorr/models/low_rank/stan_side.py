"""The boundary with the Stan program: what it must hold, and whether our density equals it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stancorr.bridge.program import BoundProgram, StanError
from stancorr.mcmc.scan import State
from stancorr.run.audit import Audit
from stancorr.types import Array

from .curves import curves_of, hyperprior
from .likelihood import blocks_error, log_density, subjects_of
from .point import LEAST_NU, Point, draw_prior, turned_to
from .problem import Problem
from .recorder import INTERNAL

_PROBE_SIZES = (0.2, 0.5, 1.0)  # in prior sds


def shipped_name(subjects: bool) -> str:
    return "models/low_rank_subjects.stan" if subjects else "models/low_rank.stan"


def probes(problem: Problem) -> list[Point]:
    """Points near the prior's centre and far, whose steady matrices are far from singular."""
    rng, size, points = np.random.default_rng(0), problem.channels, []
    for share in _PROBE_SIZES:
        point, centre = draw_prior(problem, rng), hyperprior(problem)[0]
        root = np.eye(size) + 0.3 * share * rng.normal(0, size**-0.5, point.unmixing.shape)
        patterns = point.shared.own if problem.subjects else rng.normal(size=(size, problem.rank))
        point.unmixing = turned_to(patterns, root)
        for name, (z, hyper, _) in point.curves.items():
            point.curves[name] = curves_of(
                problem, share * z, centre + share * (hyper - centre) / 2
            )
        points.append(point)
    return points


def check_outputs(bound: BoundProgram, problem: Problem, point: Point) -> None:
    """Refuse a program whose answer the fit could not report."""
    name, ours = bound.program.name, point.reported(problem)
    for variable in ours.keys() & {
        "steady",
        "loading",
        "curve",
        "channel_sd",
        "steady_sd",
        "common",
    }:
        shape = ours[variable].shape
        if variable in ("curve", "channel_sd") and not problem.subjects:
            shape = (len(problem.stan_design) * problem.steps, shape[1])
        if bound.shapes.get(variable) != shape:
            raise StanError(
                f"With rank=, {name} must generate {variable!r} of shape {shape}, as "
                f"stancorr.stan_path({shipped_name(problem.subjects > 0)!r}) does. Start from a "
                "copy of that file."
            )
    if "corr" in bound.shapes:
        raise StanError(
            f"{name} has a variable 'corr', but a fit with rank= computes its correlations from "
            "steady, loading and curve. Edit those, or give your variable another name."
        )


def difference(bound: BoundProgram, problem: Problem, points: Sequence[Point]) -> str:
    """How the program's posterior differs from the one that our sampler knows, if it does."""
    ours = {name: x.shape for name, x in points[0].stan_parameters(problem).items()}
    if ours != bound.parameter_shapes:
        return "it has other parameters"
    subjects = subjects_of(problem)
    values = [log_density(subjects, point) for point in points]
    with np.errstate(invalid="ignore"):
        gaps = np.subtract([stan_density(bound, problem, point) for point in points], values)
        return "" if np.ptp(gaps) < 1e-7 + 1e-9 * np.abs(values).max() else "it has another density"


def same_outputs(bound: BoundProgram, problem: Problem, point: Point) -> bool:
    """Whether `Point.reported` gives all that a fit keeps of the program's variables."""
    ours = point.reported(problem)
    if bound.shapes.keys() - INTERNAL != ours.keys():
        return False
    stan = bound.constrain(stan_position(bound, problem, point), everything=True)
    return all(
        np.allclose(stan[k][-len(x) :] if x.ndim else stan[k], x, 1e-7) for k, x in ours.items()
    )


def audit(bound: BoundProgram, part: Problem, first: Point, *, whole: bool, outputs: bool) -> Audit:
    """Stan has a ``part`` of the data, perhaps the ``whole``, and may check our ``outputs``."""
    normal = subjects_of(replace(part, student_t=False))
    subjects = subjects_of(part) if part.student_t else normal

    def gap(state: State) -> float:
        point = first.unpacked(state.position)
        if outputs and not same_outputs(bound, part, point):
            return np.nan
        ours = state.log_density if whole else log_density(subjects, point)
        error = sum(abs(blocks_error(subject, point)) for subject in normal)
        return stan_density(bound, part, point) - ours + error

    data = "all the data" if whole else f"{len(part.y):,} observations, at evenly spaced steps"
    return Audit(gap, "the compiled copy", data)


def stan_position(bound: BoundProgram, problem: Problem, point: Point) -> Array:
    """The point in Stan's unconstrained coordinates. Parameters added by an edit start small."""

    def unconstrained(variables: dict[str, Array]) -> Array:
        flat = np.concatenate([variables[name].ravel("F") for name in bound.parameter_shapes])
        with suppress(RuntimeError):  # An edit has put a value outside the parameter's bounds.
            return bound.model.param_unconstrain(flat)
        return np.full(bound.size, np.nan)

    shapes, position = bound.parameter_shapes, np.full(bound.size, 0.1)
    ours = {k: x for k, x in point.stan_parameters(problem).items() if shapes.get(k) == x.shape}
    if len(ours) == len(shapes) and np.isfinite(whole := unconstrained(ours)).all():
        return whole
    variables = bound.constrain(position)
    for name, value in ours.items():
        if np.isfinite(moved := unconstrained(variables | {name: value})[bound.layout[name]]).all():
            position[bound.layout[name]] = moved
    return position


def stan_density(bound: BoundProgram, problem: Problem, point: Point) -> float:
    """Stan's log density, against the measure of `Point.log_prior`."""
    values, size = point.stan_parameters(problem), problem.channels
    factor, below = values["L"].reshape(-1, size, size), np.tril_indices(size, -1)
    left = np.cumsum(factor[..., ::-1] ** 2, axis=2)[..., ::-1][:, *below]
    # From W to the covariance, to the scales and L, and to Stan's unconstrained values.
    jacobian = (2 * size + 1) * np.linalg.slogdet(point.unmixing)[1].sum()
    jacobian += np.sum(np.log(factor.diagonal(0, 1, 2)) @ np.arange(size)[::-1])
    jacobian += np.sum(np.log1p(-(factor[:, *below] ** 2) / left) + np.log(left) / 2)
    jacobian += (size + 1) * np.log(values["scale"]).sum() + np.log(point.ridge).sum()
    jacobian += np.log(point.nu - LEAST_NU)
    return bound.log_density(stan_position(bound, problem, point)) - jacobian
