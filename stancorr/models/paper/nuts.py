"""Stan's NUTS on a dynamic program, rewritten in non-centred unconstrained coordinates."""

from itertools import pairwise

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


def noncentred(program: Program, problem: Problem) -> Program:
    """The same model block, with ``mu``, ``tau`` and ``l`` computed from whitened parameters."""

    def coloured(white: str, p: int) -> str:
        k = min(p, 3)
        return (
            f"colour_lp({white}, exp(log_amplitude[{p}]), exp(log_length[{p}]), level[{k}], "
            f"order[{k}], span, span_at, reach[{k}], power[{k}], nugget[{k}])"
        )

    ends = np.bincount(problem.process_of_curves[problem.spheres.tangent_rows])[2:].cumsum()
    spans = [f"[{start + 1}:{end}]" for start, end in pairwise([0, *ends])]
    free = " ".join(f"l_free{s} = {coloured('l_white' + s, p)};" for p, s in enumerate(spans, 3))
    rows = "positive_rows_lp(l_free" if problem.covariance else "unit_rows_lp(l_free, N, first"
    return program.reparameterise(
        drop=["mu", "tau", "l"],
        functions=stan_path("lib/noncentred.stan").read_text(encoding="utf-8"),
        parameters=f"""
            array[D_mu] vector[N] mu_white;
            array[D_tau] vector[N] tau_white;
            array[{ends[-1]}] vector[N] l_white;""",
        transformed=f"""
            array[D_mu] vector[N] mu;
            array[D_tau] vector[N] tau;
            array[E] vector[N] l;
            {{
              array[{ends[-1]}] vector[N] l_free;
              {free}
              l = {rows}, diag_at);
            }}
            if (D_mu > 0) mu = {coloured("mu_white", 1)};
            if (D_tau > 0) tau = {coloured("tau_white", 2)};""",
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
        prior = prior_at(target.kernels.select(g), position[target.hyper].reshape(2, -1)[:, g])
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
        noncentred(job.program, problem),
        problem.stan_data() | dict(job.data),
        inits=np.array(starts),
        keep=[name for name, shape in bound.shapes.items() if all(shape)],
        **vars(options),
    )
    return run.recorded(Recorder(problem, bound).convert)
