"""The paper's Metropolis-within-Gibbs scan (its section 3.1).

Its conjugate draws are proposals that the Stan program accepts or rejects. Under the paper's own
priors they are always accepted, and under any others the scan stays exact.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stancorr.gp.priors import Prior, prior_at
from stancorr.mcmc.adaptation import acceptance_probability
from stancorr.mcmc.scan import Clock, Info, State, Transition
from stancorr.mcmc.slices import elliptical_slice, slice_coordinate
from stancorr.mcmc.sphere_curves.approximation.guide import Block, SeriesTarget
from stancorr.mcmc.sphere_curves.approximation.laplace import Laplace, draw_start
from stancorr.mcmc.sphere_curves.approximation.precision import Information, Precision
from stancorr.mcmc.spheres.paper_hmc import SphericalHMC
from stancorr.models.distributions import InverseGamma
from stancorr.types import Array

from .specification import Problem


def paper_scan(
    problem: Problem, target: SeriesTarget, laplace: Laplace
) -> tuple[Callable[[np.random.Generator], State], list[Transition]]:
    """The start and the transitions: γ and η of each process, then mean, log sd and factor."""
    steps, blocks = _Steps(problem, target), problem.blocks
    elliptical = {block.process: partial(steps.elliptical, block) for block in blocks}
    transitions: list[Transition] = [partial(steps.amplitude, block) for block in blocks]
    sliced = [*(target.hyper.start + block.length for block in blocks), *target.extras]
    transitions += [partial(steps.slice, int(index)) for index in sliced]
    if problem.mean:
        # Far from a normal likelihood, the conjugate proposal would never be accepted.
        normal = target.fast_gradient is not None and not target.extras.size
        transitions.append(steps.mean if normal else elliptical[0])
    if problem.sd:
        transitions.append(elliptical[1])
    rows = None
    if problem.covariance:
        transitions += [move for g, move in elliptical.items() if g >= 2]
    else:
        index = target.curves(np.arange(len(laplace.position)))
        spheres = zip(target.spheres.starts, target.spheres.sizes, strict=True)
        rows = SphericalHMC(steps, [index[at : at + size].T for at, size in spheres if size > 1])
        transitions.append(rows)

    def start(rng: np.random.Generator) -> State:
        state = draw_start(target.guide(target, laplace.position), laplace.covariance, rng)
        return state._replace(tuning=rows.start_tuning() if rows else {})

    return start, transitions


class _Steps:
    """The scan's updates. It is also the density for the rows, with the GP factorised once."""

    def __init__(self, problem: Problem, target: SeriesTarget) -> None:
        self._problem, self._target = problem, target
        self._cached: tuple[bytes, Prior] | None = None
        self.log_density = target.density.log_density

    def gradient(self, position: Array, out: Array) -> float:
        target = self._target
        if target.fast_gradient is None or target.kernels.is_markov:
            return target.density.gradient(position, out)
        out[:] = 0
        target.gradient(position, self._prior(position), out)
        return self.log_density(position)

    def amplitude(
        self, block: Block, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        """γ | curves, η ~ InverseGamma(a + N × counted curves / 2, b + Σ f'K₀⁻¹f / 2)."""
        target, g = self._target, block.process
        hyperprior = self._problem.processes[g].amplitude
        rows = target.process == g
        curves = target.curves(state.position)[rows] - target.prior_mean[rows, None]
        log_length = state.position[target.hyper][block.length]
        unit = prior_at(target.kernels.select(g), np.array([0.0, log_length]))
        white = unit.root(target.process[rows] - g, curves)
        shape = 0.5 * self._problem.free_curves[g] * curves.shape[1]
        scale = 0.5 * float(np.vdot(white, white))
        if isinstance(hyperprior, InverseGamma):
            shape, scale = shape + hyperprior.shape, scale + hyperprior.scale
        position, index = state.position.copy(), target.hyper.start + block.amplitude
        position[index] = 0.5 * math.log(scale / rng.gamma(shape))
        back, forth = (
            -2 * shape * x - scale * math.exp(-2 * x)
            for x in (state.position[index], position[index])
        )
        return self._judge(state, position, back - forth, f"{block.name}_amplitude", rng)

    def slice(
        self, index: int, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        return slice_coordinate(self._target.density, state, index, 0.2, rng), {}

    def mean(self, state: State, rng: np.random.Generator, clock: Clock) -> tuple[State, Info]:
        """μ | rest is normal, with precision K⁻¹ + count Σ⁻¹."""
        problem, target, data = self._problem, self._target, self._problem.observations
        curves = target.curves(state.position)
        channels, times = problem.channels, len(problem.times)
        factor = np.zeros((times, channels, channels))
        factor[:, *problem.structure.entries] = curves[channels + problem.n_tau :].T
        if problem.n_tau:
            factor *= np.exp(curves[channels : 2 * channels].T)[:, :, None]
        inverse = problem.weight * np.linalg.inv(factor @ factor.mT)
        blocks = data.count[:, None, None] * inverse + 1e-9 * np.eye(channels)
        information = Information(np.arange(times), np.arange(channels), [blocks])
        precision = Precision(self._prior(state.position), target.process[:channels], information)
        linear = np.einsum("nij,jn->in", inverse, (data.values * data.load[:, None]).sum(axis=0))
        centre = precision.solve(np.ascontiguousarray(linear))
        residual = precision.solve(precision.root_transposed(precision.noise(rng, times)))
        position = state.position.copy()
        target.curves(position)[:channels] = centre + residual
        back, forth = (precision.log_gaussian(r) for r in (curves[:channels] - centre, residual))
        return self._judge(state, position, back - forth, "mean", rng)

    def elliptical(
        self, block: Block, state: State, rng: np.random.Generator, clock: Clock
    ) -> tuple[State, Info]:
        target, prior = self._target, self._prior(state.position)
        rows = np.flatnonzero(target.process == block.process)
        process, mean = target.process[rows], target.prior_mean[rows, None]
        offset = target.curves(state.position)[rows] - mean
        draw = prior.draw(process, rng)
        first = target.curve_span.start + rows[0] * offset.shape[1]
        return elliptical_slice(
            target.density,
            state,
            slice(first, first + offset.size),
            np.broadcast_to(mean, offset.shape).ravel(),
            draw.ravel(),
            (prior.root(process, offset), prior.root(process, draw)),
            rng,
        ), {}

    def _prior(self, position: Array) -> Prior:
        hyper = position[self._target.hyper]
        if self._cached is None or self._cached[0] != hyper.tobytes():
            self._cached = hyper.tobytes(), prior_at(self._target.kernels, hyper)
        return self._cached[1]

    def _judge(
        self,
        state: State,
        position: Array,
        log_hastings: float,
        name: str,
        rng: np.random.Generator,
    ) -> tuple[State, Info]:
        log_density = self.log_density(position)
        acceptance = acceptance_probability(log_density - state.log_density + log_hastings)
        if rng.random() < acceptance:
            state = State(position, log_density, state.tuning)
        return state, {f"{name}_acceptance_rate": acceptance}
