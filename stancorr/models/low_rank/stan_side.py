"""The boundary with the Stan program: what it must hold, and whether the fast density equals it."""

import functools

import numpy as np

from stancorr.bridge.program import BoundProgram, Program, StanError, stan_path
from stancorr.types import Array

from .likelihood import log_density
from .point import LEAST_NU, Point, draw_prior
from .problem import Problem

SHIPPED = "models/low_rank.stan"
# Variables that a fit does not keep, because they are large and what it reports holds them.
INTERNAL = ("L", "direction", "scale", "ridge", "z_curve", "z_sd", "V", "spread", "log_sd")


def shipped_program() -> Program:
    return Program.from_file(stan_path(SHIPPED))


def shipped_is_intact() -> bool:
    """Whether the fast density still equals the shipped program's, which can be edited in place."""
    return _agrees(shipped_program().source)


def check_outputs(bound: BoundProgram, problem: Problem) -> None:
    """Refuse a program whose answer the fit could not report."""
    size, rank, name = problem.channels, problem.rank, bound.program.name
    wanted = {
        "steady": (size, size),
        "loading": (rank, size),
        "curve": (problem.places, rank),
        "channel_sd": (problem.places, size),
    }
    for variable, shape in wanted.items():
        if bound.shapes.get(variable) != shape:
            raise StanError(
                f"With rank=, {name} must generate {variable!r} of shape {shape}, as "
                f"stancorr.stan_path({SHIPPED!r}) does. Start from a copy of that file."
            )
    if "corr" in bound.shapes:
        raise StanError(
            f"{name} has a variable 'corr', but a fit with rank= computes its correlations from "
            "steady, loading and curve. Edit those, or give your variable another name."
        )


def stan_position(bound: BoundProgram, point: Point) -> Array:
    """The point in Stan's unconstrained coordinates. Parameters added by an edit start small."""
    position = np.full(bound.size, 0.1)
    variables = bound.constrain(position)
    for name, value in point.stan_parameters().items():
        if name in variables and variables[name].shape == value.shape:
            trial = np.concatenate([v.ravel("F") for v in (variables | {name: value}).values()])
            try:
                moved = bound.model.param_unconstrain(trial)[bound.layout[name]]
            except RuntimeError:  # An edit has put the value outside the parameter's bounds.
                continue
            if np.isfinite(moved).all():
                position[bound.layout[name]] = moved
    return position


def density_gap(bound: BoundProgram, problem: Problem, point: Point) -> float:
    """Stan's log density less ours, in Stan's coordinates. It is constant if the two agree."""
    values, size = point.stan_parameters(), problem.channels
    factor, below = values["L"], np.tril_indices(size, -1)
    left = np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1][below]
    # From W to the covariance, to the scales and L, and to Stan's unconstrained values.
    jacobian = (2 * size + 1) * np.linalg.slogdet(point.unmixing)[1]
    jacobian += size * np.log(values["scale"]).sum() + np.arange(size)[::-1] @ np.log(
        np.diag(factor)
    )
    jacobian += np.sum(np.log1p(-(factor[below] ** 2) / left) + np.log(left) / 2)
    jacobian += np.log(values["scale"] * point.ridge).sum() + np.log(point.nu - LEAST_NU)
    return bound.log_density(stan_position(bound, point)) - log_density(problem, point) - jacobian


@functools.cache
def _agrees(source: str) -> bool:
    """Compare the densities on a small made-up problem, under both likelihoods."""
    rng = np.random.default_rng(0)
    y, seen = rng.standard_normal((12, 3)), np.arange(36).reshape(12, 3) != 4
    design, at = np.array([[1.0, 1.0], [1.0, -1.0]]), np.arange(12) // 2
    for student_t in (False, True):
        problem = Problem(y, seen, at, design, 3, 2, 0.7, student_t, True)
        try:
            bound = shipped_program().bind(problem.stan_data())
        except StanError:
            return False
        points = [draw_prior(problem, rng) for _ in range(3)]
        sizes = [abs(log_density(problem, point)) for point in points]
        gaps = [density_gap(bound, problem, point) for point in points]
        if not np.ptp(gaps) < 1e-7 * max(sizes):
            return False
    return True
