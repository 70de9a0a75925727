"""Stan's NUTS on an adaptive program, with the steady rows in unconstrained coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stancorr.arguments import checked_seed, whole_number
from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program
from stancorr.mcmc.coefficients.sweep import start
from stancorr.run.driver import Run
from stancorr.types import Array

from .layout import INTERNAL
from .recipe import AdaptiveJob


def unconstrained(program: Program) -> Program:
    return program.reparameterise(
        drop=["steady"],
        parameters="vector[P] steady_z;",
        transformed="vector[D + P] steady = to_vector(unit_rows(to_matrix(steady_z'), first));",
        model="target += rows_log_area(steady_z, first);",
    )


def run_baseline(
    job: AdaptiveJob, data: Mapping[str, Any], *, seed: int | None, chains: int, **options: Any
) -> Run:
    """Chains start where the default sampler's do, and their draws are recorded as its are."""
    seed, layout, problem = checked_seed(seed), job.layout, job.problem
    (target, recorder), rng = job.parts(), np.random.default_rng(seed)
    bound, starts = job.program.bind(data), []
    for _ in range(whole_number("chains", chains, 1)):
        state = start(target, problem.pilot[problem.curves], rng)
        point = target.unpack(state.position, state.tuning["gain"], state.tuning["rotation"])[0]
        rest = np.delete(layout.position(*point[:3]), bound.layout["steady"])
        starts.append(np.r_[rest, layout.levels(point.coefficients)])
    unwanted = (*INTERNAL[:3], *(name for name in layout.known if name not in layout.names))
    run = run_nuts(
        unconstrained(job.program),
        data,
        seed=seed,
        chains=chains,
        inits=np.array(starts),
        keep=[name for name, shape in bound.shapes.items() if all(shape) and name not in unwanted],
        **options,
    )
    shape = run.draws["corr"].shape[:2]
    recorded: dict[str, Array] = {}
    for index in np.ndindex(shape):
        variables = {name: values[index] for name, values in run.draws.items()}
        for name, value in recorder.convert(variables, index[1] % len(job.rows.turns)).items():
            if name not in recorded:
                recorded[name] = np.empty(shape + np.shape(value), value.dtype)
            recorded[name][index] = value
    return run._replace(draws=recorded)
