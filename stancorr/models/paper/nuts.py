"""Stan's NUTS on a dynamic program, rewritten in non-centred unconstrained coordinates."""

import numpy as np

from stancorr.bridge.nuts import run_nuts
from stancorr.bridge.program import Program, stan_path
from stancorr.gp.priors import prior_at
from stancorr.mcmc.sphere_curves.approximation.guide import SeriesTarget
from stancorr.mcmc.sphere_curves.approximation.laplace import draw_start
from stancorr.run.driver import Run
from stancorr.run.options import Nuts
from stancorr.types import Array

from .recipe import DynamicJob
from .recorder import Recorder
from .specification import Problem


def noncentred(program: Program, covariance: bool) -> Program:
    """The same model block, with ``mu``, ``tau`` and ``l`` computed from whitened parameters."""

    def coloured(name: str, p: int) -> str:
        return (
            f"colour_lp({name}_white, exp(log_amplitude[{p}]), exp(log_length[{p}]), level[{p}], "
            f"order[{p}], span, span_at, reach[{p}], power[{p}], nugget[{p}])"
        )

    rows = (
        f"positive_rows_lp({coloured('l', 3)}, diag_at)"
        if covariance
        else f"unit_rows_lp({coloured('l', 3)}, N, first, diag_at)"
    )
    return program.reparameterise(
        drop=["mu", "tau", "l"],
        functions=stan_path("lib/noncentred.stan").read_text(encoding="utf-8"),
        parameters=f"""
            array[D_mu] vector[N] mu_white;
            array[D_tau] vector[N] tau_white;
            array[{"E" if covariance else "E - D"}] vector[N] l_white;""",
        transformed=f"""
            array[D_mu] vector[N] mu;
            array[D_tau] vector[N] tau;
            array[E] vector[N] l = {rows};
            if (D_mu > 0) mu = {coloured("mu", 1)};
            if (D_tau > 0) tau = {coloured("tau", 2)};""",
    )


def whiten(problem: Problem, target: SeriesTarget, position: Array) -> Array:
    """A position of the original program, in the coordinates of the non-centred one."""
    curves = target.curves(position).copy()
    factor, structure = curves[problem.n_mu + problem.n_tau :], problem.structure
    if problem.covariance:
        factor[structure.diagonal] = np.log(factor[structure.diagonal])
    else:
        factor /= factor[structure.diagonal[structure.entries[0]]]
    free, process = curves[target.spheres.tangent_rows], target.tangent_process
    white = np.empty_like(free)
    for g in np.unique(process):
        # The Stan side treats each kernel by itself, whatever the others are.
        prior = prior_at(target.kernels.select(g), position[target.hyper][g::3])
        white[process == g] = prior.root(process[process == g] - g, free[process == g])
    return np.concatenate([np.delete(position, target.curve_span), white.ravel()])


def run_baseline(job: DynamicJob, options: Nuts) -> Run:
    """Chains start where the default sampler's do, and their draws are recorded as its are."""
    problem, (bound, target) = job.problem, job.bind("stanli")
    guide, rng = target.guide(target, job.laplace.position), np.random.default_rng(options.seed)
    starts = [
        whiten(problem, target, draw_start(guide, job.laplace.covariance, rng).position)
        for _ in range(options.chains)
    ]
    run = run_nuts(
        noncentred(job.program, problem.covariance),
        problem.stan_data() | dict(job.data),
        inits=np.array(starts),
        keep=[name for name, shape in bound.shapes.items() if all(shape)],
        **vars(options),
    )
    return run.recorded(Recorder(problem, bound).convert)
