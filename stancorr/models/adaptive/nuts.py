"""Stan's NUTS on an adaptive program, in unconstrained coordinates that suit it."""

import re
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

from .problem import Problem
from .recipe import AdaptiveJob
from .recorder import generated_sizes, internal

_EPISODES = re.compile(
    r"episodes\(t, basis, frequency, episode_size \.\* height_raw,"
    r"\s*(place|twice\(place\)),\s*(width|twice\(width\)),\s*(softness|twice\(softness\))\)"
)
_FUNCTIONS = """
matrix nuts_sds(vector frequency, real level, vector amplitude, vector length_scale, int power) {
  vector[rows(amplitude)] span = length_scale / sqrt(2 * power - 1);
  real scale = power == 3 ? 16.0 / 3 : 2.0 * power;
  matrix[rows(frequency) - 1, rows(amplitude)] decay
      = exp(-0.5 * power * log1p(square(frequency[2:] * span')));
  return append_row(rep_row_vector(level, rows(amplitude)),
                    diag_post_multiply(decay, amplitude .* sqrt(scale * span)));
}
matrix nuts_row(matrix x) {
  return to_matrix(to_row_vector(x'));
}
"""
# Were each coefficient seen as `nuts_guess`, with normal noise, the free parameters would be nearly
# standard normal whatever the scales. That removes the funnels of both strong data and weak.
_SETTLED = """
{declared}
vector[P] steady_z = nuts_steady;
real nuts_log_scale = 0;
{{
  int last = nuts_size - P + 1;
  matrix[K, nuts_size] sds = {sds};
  matrix[K, nuts_size] rest = nuts_guess;
  matrix[K, nuts_size] shrink = inv_sqrt(1 + nuts_precision .* square(sds));
  {episodes}
  matrix[K, nuts_size] raw = shrink .* (nuts_smooth + shrink .* nuts_precision .* sds .* rest);
  {assigned}
  rest -= sds .* raw;
  rest[1, last:] -= steady_z';
  noise_raw = nuts_noise_scale .* nuts_noise + nuts_precision .* noise_sd .* rest;
  nuts_log_scale += sum(log(shrink));
}}
"""
# The program's own call would work the same shapes out again, so it gives way to their sum.
_HEIGHTS = """
  matrix[K, P] weights = (nuts_precision .* square(shrink))[:, last:];
  matrix[K, {count} * P] shapes = episodes(t, basis, frequency, nuts_row(episode_size),
                                           nuts_row({}), nuts_row({}), nuts_row({}));
  row_vector[K] ones = rep_row_vector(1, K);
  weights[1] = rep_row_vector(0, P);
  for (e in 1:{count}) {{
    matrix[K, P] shape = shapes[:, (e * P - P + 1):(e * P)];
    matrix[K, P] weighted = shape .* weights;
    row_vector[P] scale = inv_sqrt(1 + ones * (shape .* weighted));
    row_vector[P] pull = ones * ((nuts_guess[:, last:] - nuts_episodes) .* weighted);
    row_vector[P] height = scale .* (nuts_height[e] + scale .* pull);
    height_raw[e] = height;
    nuts_episodes += diag_post_multiply(shape, height);
    nuts_log_scale += sum(log(scale));
  }}
  rest[:, last:] -= nuts_episodes;
  steady_z -= nuts_episodes[1]';
"""
_STEADY = "vector[D + P] steady = to_vector(unit_rows(to_matrix(steady_z'), first));"
_AREA = "target += rows_log_area(steady_z, first);"


def baseline(
    job: AdaptiveJob, target: Target, data: Mapping[str, Any]
) -> tuple[Program, Mapping[str, Any]]:
    """The program that NUTS samples, and its data.

    One cell under Matérn kernels gets the coordinates of `_SETTLED`.
    """
    program, kinds, kernels = job.program, job.problem.covariance.kinds, job.layout.kernels
    if job.problem.is_study or any(kernel.table is not None for kernel in kernels):
        return program.reparameterise(["steady"], "vector[P] steady_z;", _STEADY, _AREA), data
    added = "int nuts_size; matrix[K, nuts_size] nuts_guess, nuts_precision, nuts_noise_scale;"
    code = program.code.extend("data", added, at_start=False)
    sds = f"nuts_sds(frequency, 0, amplitude, length_scale, {kernels[-1].power})"
    shapes = {"change_raw": "K, P", "noise_raw": "K, nuts_size"}
    assigned = ["change_raw = raw[:, last:];"]
    for k, (name, *_) in reversed([*enumerate(kinds[:-1])]):
        own = f"nuts_sds(frequency, 1, [{name}_amplitude]', [{name}_length]', {kernels[k].power})"
        sds, shapes[f"{name}_raw"] = f"append_col(rep_matrix({own}[:, 1], D), {sds})", "K, D"
        assigned.append(f"{name}_raw = raw[:, ({k} * D + 1):({k + 1} * D)];")
    free = "vector[P] nuts_steady; matrix[K, nuts_size] nuts_smooth, nuts_noise;"
    declared, episodes, count = "", "", target.terms.episode_at.shape[1]
    if count and (call := _EPISODES.search(code.code)):
        episodes, shapes["height_raw"] = _HEIGHTS.format(*call.groups(), count=count), f"{count}, P"
        free += f"matrix[{count}, P] nuts_height;"
        declared = "matrix[K, P] nuts_episodes = rep_matrix(0, K, P);"
    declared += "".join(f"matrix[{shape}] {name};" for name, shape in shapes.items())
    settled = _SETTLED.format(
        declared=declared, sds=sds, episodes=episodes, assigned="".join(assigned)
    )
    parts = free, settled + _STEADY, f"{_AREA} target += nuts_log_scale;", _FUNCTIONS
    code = Program(program.name, code).reparameterise(["steady", *shapes], *parts).code
    if episodes and (call := _EPISODES.search(code.code)):
        code = code.erase(*call.span()).insert(call.start(), "nuts_episodes")
    return Program(program.name, code), {**data, **_guesses(job.problem, target)}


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
        if "steady_z" in after.layout:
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


def _guesses(problem: Problem, target: Target) -> dict[str, Any]:
    """The pilot as coefficients, and their precision given the slow noise, or 0 if plugged in."""
    gain, rotation, _ = pilot_information(target, problem.pilot[problem.covariance.curves])
    loading, precision = target.terms.fixed[0, 0], np.zeros(problem.noise.shape)
    precision[problem.covariance.curves] = loading**2 / (rotation**2 @ gain**-2.0)[:, None]
    noise = problem.stan_data({0: problem.y[:1]})["noise_sd"]
    kept = 1 / (1 + precision.T * noise**2)
    return {
        "nuts_size": len(precision),
        "nuts_guess": problem.pilot[:, 0].T / loading,
        "nuts_precision": precision.T * kept,
        "nuts_noise_scale": np.sqrt(kept),
    }
