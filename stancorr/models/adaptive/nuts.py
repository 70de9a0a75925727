"""Stan's NUTS on an adaptive program, in unconstrained coordinates that suit it."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program
from stancorr.mcmc.basis_curves.sweep import pilot_information
from stancorr.mcmc.basis_curves.target import Target
from stancorr.run.driver import Run
from stancorr.run.options import Nuts
from stancorr.types import Array

from .problem import Problem
from .recipe import AdaptiveJob
from .recorder import generated_sizes, internal

_RAW = ("height_raw", "mean_raw", "sd_raw", "change_raw", "noise_raw")
# Were each coefficient seen as `nuts_guess`, with normal noise, the free parameters would be nearly
# standard normal whatever the scales. That removes the funnels of both strong data and weak.
_SETTLED = """
matrix[{episodes}, P] height_raw;
matrix[K, D] mean_raw, sd_raw;
matrix[K, P] change_raw;
matrix[K, 2 * D + P] noise_raw;
vector[P] steady_z = nuts_steady;
real nuts_log_scale = 0;
{{
  matrix[K, D] ones = rep_matrix(1, K, D);
  matrix[K, 2 * D + P] sds = append_col(
      append_col(smooth(ones, frequency, 1, mean_amplitude, mean_length),
                 smooth(ones, frequency, 1, sd_amplitude, sd_length)),
      smooth_each(rep_matrix(1, K, P), frequency, rep_vector(0, P), amplitude, length_scale));
  matrix[K, 2 * D + P] rest = nuts_guess;
  matrix[K, 2 * D + P] precision = nuts_precision ./ (1 + nuts_precision .* square(noise_sd));
  matrix[K, 2 * D + P] shrink = inv_sqrt(1 + precision .* square(sds));
  matrix[K, P] weights = (precision .* square(shrink))[:, (2 * D + 1):];
  weights[1] = rep_row_vector(0, P);
  for (e in 1:{episodes}) {{
    matrix[K, P] shape = episodes(t, basis, frequency, episode_size[e:e], place[e:e], width[e:e],
                                  softness[e:e]);
    row_vector[P] scale = inv_sqrt(1 + columns_dot_product(shape, shape .* weights));
    row_vector[P] pull = columns_dot_product(shape, rest[:, (2 * D + 1):] .* weights);
    row_vector[P] height = scale .* (nuts_height[e] + scale .* pull);
    height_raw[e] = height;
    rest[:, (2 * D + 1):] -= diag_post_multiply(shape, height);
    steady_z -= (shape[1] .* height)';
    nuts_log_scale += sum(log(scale));
  }}
  matrix[K, 2 * D + P] raw = shrink .* (nuts_smooth + shrink .* precision .* sds .* rest);
  mean_raw = raw[:, 1:D];
  sd_raw = raw[:, (D + 1):(2 * D)];
  change_raw = raw[:, (2 * D + 1):];
  rest -= sds .* raw;
  rest[1, (2 * D + 1):] -= steady_z';
  matrix[K, 2 * D + P] scale = inv_sqrt(1 + nuts_precision .* square(noise_sd));
  noise_raw = scale .* (nuts_noise + scale .* nuts_precision .* noise_sd .* rest);
  nuts_log_scale += sum(log(shrink));
}}
"""
_STEADY = "vector[D + P] steady = to_vector(unit_rows(to_matrix(steady_z'), first));"
_AREA = "target += rows_log_area(steady_z, first);"


def unconstrained(program: Program, episodes: int | None) -> Program:
    """With a number of ``episodes``, a dynamic program also gets the coordinates of `_SETTLED`."""
    if episodes is None:
        return program.reparameterise(["steady"], "vector[P] steady_z;", _STEADY, _AREA)
    added = "matrix[K, 2 * D + P] nuts_guess, nuts_precision;"
    return Program(program.name, program.code.extend("data", added, at_start=False)).reparameterise(
        ["steady", *_RAW],
        f"vector[P] nuts_steady; matrix[{episodes}, P] nuts_height; "
        "matrix[K, 2 * D + P] nuts_smooth, nuts_noise;",
        _SETTLED.format(episodes=episodes) + _STEADY,
        f"{_AREA} target += nuts_log_scale;",
    )


def _settles(problem: Problem) -> bool:
    return not problem.is_study and problem.covariance.tied == 1


def baseline(
    job: AdaptiveJob, target: Target, data: Mapping[str, Any]
) -> tuple[Program, Mapping[str, Any]]:
    """The program that NUTS samples, and its data."""
    if not _settles(job.problem):
        return unconstrained(job.program, None), data
    program = unconstrained(job.program, target.terms.episode_at.shape[1])
    return program, {**data, **_guesses(job.problem, target)}


def run_baseline(job: AdaptiveJob, data: Mapping[str, Any], options: Nuts) -> Run:
    """Chains start near where the default sampler's do, and their draws are recorded as its are."""
    layout, problem = job.layout, job.problem
    (sampler, recorder), rng = job.parts(), np.random.default_rng(options.seed)
    program, extended = baseline(job, sampler.target, data)
    before, after = job.program.bind(data), program.bind(extended)
    starts = rng.standard_normal((options.chains, after.size))
    for position in starts:
        point = sampler.walker(sampler.start(rng)).point
        ours = layout.position_of(point)
        for name in before.layout.keys() & after.layout.keys():
            position[after.layout[name]] = ours[before.layout[name]]
        if not _settles(problem):
            position[after.layout["steady_z"]] = layout.levels(point.coefficients)
        else:
            position[after.layout["nuts_steady"]] = extended["nuts_guess"][
                0, -problem.covariance.coordinates :
            ]
    unwanted = internal(problem).union(layout.known) - {"sd_over_scale", *layout.names}
    unwanted -= generated_sizes(problem).keys()
    run = run_nuts(
        program,
        extended,
        inits=starts,
        keep=[name for name, shape in before.shapes.items() if all(shape) and name not in unwanted],
        **vars(options),
    )
    turns = cycle(draw % len(job.rows.turns) for draw in range(options.draws))
    return run.recorded(lambda variables: recorder.convert(variables, next(turns)))


def _guesses(problem: Problem, target: Target) -> dict[str, Array]:
    """The pilot as coefficients, and their precision, which is 0 for a curve that is plugged in."""
    gain, rotation, _ = pilot_information(target, problem.pilot[problem.covariance.curves])
    loading, precision = target.terms.fixed[0, 0], np.zeros(problem.noise.shape)
    precision[problem.covariance.curves] = loading**2 / (rotation**2 @ gain**-2.0)[:, None]
    return {"nuts_guess": problem.pilot[:, 0].T / loading, "nuts_precision": precision.T}
