"""The Stan programs against SciPy, and each fast path against Stan."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stancorr as sc
from stancorr.geometry.curves import Frames
from stancorr.gp import priors as gp
from stancorr.models.observations import arrange
from stancorr.models.paper import target as targets
from stancorr.models.paper.nuts import noncentred, whiten

pytestmark = pytest.mark.filterwarnings("ignore:The data show clear correlation")
TIMES = np.array([0.0, 0.1, 0.25, 0.3, 0.6, 1.0])
PAPER_LIKE = sc.Process(kernel=sc.PoweredExponential(1.5, 1e-3), amplitude=sc.InverseGamma(2, 0.3))
MODELS = {
    "default": {},
    "few trials": {"trials": 3},
    "one trial": {"trials": 1},
    "band": {"band": 2, "kernel": sc.Matern(1.5)},
    "groups": {"groups": [[3, 0], [2, 1]], "kernel": sc.Matern(0.5)},
    "plug-ins": {"mean": 0, "sd": 1},
    "covariance": {"covariance": True},
    "dense kernel": {"corr": PAPER_LIKE, "mean": sc.Process(level=0)},
    "own rows": {"corr": sc.Process(per_row=True), "groups": [[3, 0], [2, 1]]},
    "own rows of a covariance": {"corr": sc.Process(per_row=True), "covariance": True},
    "missing times": {"missing": "times"},
    "missing channels": {"missing": "channels"},
    "missing channels in a band": {"missing": "channels", "band": 3},
    "student": {"likelihood": "student-t", "missing": "channels"},
    "student with missing times": {"likelihood": "student-t", "missing": "times"},
    "student covariance": {"likelihood": "student-t", "covariance": True},
    "student with known sd": {"likelihood": "student-t", "sd": 1},
}


class Case:
    def __init__(self, trials=9, missing=None, **options):
        rng = self.rng = np.random.default_rng(0)
        y = rng.standard_normal((trials, len(TIMES), 4))
        if missing:
            y[:, 2] = y[:6, 4] = np.nan
        if missing == "channels":
            y[rng.random(y.shape) < 0.15] = np.nan
        self.model = model = sc.DynamicModel(y, TIMES, weight=0.7, prior="shared", **options)
        self.problem, self.family = model._model.problem, model._model.family
        self.y = ((y - model._model.prepared.units.centre) / model._model.prepared.units.scale)[
            ..., self.problem.structure.order
        ]
        self.bound, self.target = targets.bind(
            self.problem, self.family, model._model.program, {}, "stanli"
        )

    def position(self):
        position = 0.3 * self.rng.standard_normal(self.bound.size)
        position[self.target.hyper].reshape(2, -1)[1] -= 2
        factor, structure = self.factor(position), self.problem.structure
        factor[structure.diagonal] = np.abs(factor[structure.diagonal]) + 0.5
        if not self.problem.covariance:
            norms = np.sqrt(np.add.reduceat(factor**2, structure.diagonal + 1 - structure.sizes))
            factor /= norms[structure.entries[0]]
        return position

    def factor(self, position):
        return self.target.curves(position)[self.problem.n_mu + self.problem.n_tau :]

    def moments(self, position):
        """The mean (time, channel) and the scale matrix (time, channel, channel)."""
        problem, curves = self.problem, self.target.curves(position)
        lower = np.zeros((len(TIMES), 4, 4))
        lower[:, *problem.structure.entries] = self.factor(position).T
        if problem.n_tau:
            lower *= np.exp(curves[problem.n_mu :][:4].T)[..., None]
        return curves[:4].T * (problem.n_mu > 0), lower @ lower.mT

    def plain_log_density(self, position):
        problem, target, total = self.problem, self.target, 0.0
        mean, scale = self.moments(position)
        nu = 2 + np.exp(position[-1]) if target.extras.size else None
        if nu:
            total += stats.gamma.logpdf(nu, 2, scale=10) + position[-1]
            scale *= 1 if problem.sd or problem.covariance else (nu - 2) / nu
        for trial, n in np.ndindex(self.y.shape[:2]):
            if (seen := ~np.isnan(self.y[trial, n])).any():
                where = mean[n, seen], scale[n][np.ix_(seen, seen)]
                law = stats.multivariate_t(*where, nu) if nu else stats.multivariate_normal(*where)
                total += 0.7 * law.logpdf(self.y[trial, n, seen])
        curves = target.curves(position) - target.prior_mean[:, None]
        for g, process in enumerate(problem.processes):
            amplitude, length = np.exp(position[target.hyper].reshape(2, -1)[:, g])
            for value, prior in ((amplitude, process.amplitude), (length, process.length_scale)):
                if isinstance(prior, sc.LogNormal):
                    total += stats.norm.logpdf(np.log(value), np.log(prior.median), prior.log_sd)
                else:
                    total += stats.invgamma.logpdf(value**2, prior.shape, scale=prior.scale)
                    total += 2 * np.log(value)
            kernel = amplitude**2 * gp.correlation(target.kernels, g, length) + process.level**2
            own = curves[target.process == g]
            # A row of unit length has one free coordinate fewer than it has entries.
            sizes = problem.structure.sizes[(problem.row_process == g) & (not problem.covariance)]
            free = len(own) - len(sizes)
            total -= 0.5 * np.sum(own.T * np.linalg.solve(kernel, own.T))
            total -= 0.5 * free * np.linalg.slogdet(kernel)[1]
            s = (sizes - 1) * amplitude**2
            r = np.diag(gp.correlation(target.kernels, g, length), 1)
            total -= (
                np.sum(np.expm1(s) * np.exp(-(s**6)))
                * np.sum(2 - (1 + r**2 - 2 * r**3) / (1 - r**2))
                / 4
            )
        return total


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(**MODELS[request.param])


def test_stans_density_is_the_plain_one_up_to_a_constant(case):
    positions = [case.position() for _ in range(3)]
    gaps = [case.bound.log_density(x) - case.plain_log_density(x) for x in positions]
    assert np.ptp(gaps) < 1e-6


def test_a_diagonal_entry_below_zero_is_rejected_even_where_there_are_no_data(case):
    position = case.position()
    case.factor(position)[-1, 2] *= -1
    assert case.bound.log_density(position) == -np.inf


def test_the_fused_gradient_is_stans_wherever_it_is_used(case):
    position, problem, target = case.position(), case.problem, case.target
    applies = not problem.observations.partial.size
    assert targets.fused_gradient_agrees(problem, case.family, target, position) == applies
    prior = gp.prior_at(target.kernels, position[target.hyper])
    slow, fast = np.zeros((2, len(position)))
    target.gradient(position, prior, slow)
    targets.with_fused_gradient(problem, case.family, target).gradient(position, prior, fast)
    assert np.allclose(*np.delete([fast, slow], target.hyper, axis=1), rtol=1e-8) == applies


def test_the_fused_gradient_is_dropped_when_stan_disagrees():
    case = Case()
    other = replace(case.problem, weight=0.699)
    assert not targets.fused_gradient_agrees(other, case.family, case.target, case.position())


@pytest.mark.parametrize("name", ["default", "band", "groups", "plug-ins", "covariance"])
def test_fisher_information_is_the_curvature_of_the_expected_log_likelihood(name):
    case = Case(**MODELS[name])
    position, target = case.position(), case.target
    frames = Frames(target.spheres, target.curves(position))
    slopes = []
    for step in 1e-6 * np.eye(len(frames.origin)):
        moved = position.copy()
        frames.unchart(frames.origin + step[:, None], target.curves(moved))
        pairs = zip(case.moments(moved), case.moments(position), strict=True)
        slopes.append([(there - here) / 1e-6 for there, here in pairs])
    d_mean, d_scale = (np.array(part) for part in zip(*slopes, strict=True))
    inverse = np.linalg.inv(case.moments(position)[1])
    expected = np.einsum("pni,nij,qnj->npq", d_mean, inverse, d_mean)
    expected += 0.5 * np.einsum("pnij,qnji->npq", inverse @ d_scale, inverse @ d_scale)
    found = np.zeros_like(expected)
    for rows, block in target.fisher(target.curves(position), position[:0], frames).blocks(
        lambda x: x, 1
    ):
        found[:, rows[:, None], rows] = block
    # The guide adds the information of a bounded range to sd and factor.
    ridge = np.diag(target.tangent_process > 0) / len(TIMES)
    np.testing.assert_allclose(found, 0.7 * 9 * expected + ridge, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"sd": 1}])
def test_a_student_ts_information_is_the_variance_of_its_score(options):
    case, runs = Case(likelihood="student-t", **options), 6000
    position, target, rng = case.position(), case.target, case.rng
    curves, extras, nu = target.curves(position), np.log([2.0]), 4
    frames, (mean, scale) = Frames(target.spheres, curves), case.moments(position)
    root = np.linalg.cholesky(scale * ((nu - 2) / nu if options else 1))
    scores, gradient = [], np.empty_like(curves)
    for _ in range(runs):
        noise = rng.standard_normal((9, 6, 4)) * np.sqrt(nu / rng.chisquare(nu, (9, 6, 1)))
        y = mean + np.einsum("nij,mnj->mni", root, noise)
        problem = replace(case.problem, observations=arrange(y, compress=False))
        case.family.gradient(problem, curves, extras, gradient)
        scores.append(frames.force(curves, gradient))
    expected = np.einsum("rpn,rqn->npq", scores, scores) / (0.7 * runs)
    found = np.zeros_like(expected) - np.diag(target.tangent_process > 0) / len(TIMES)
    for rows, block in target.fisher(curves, extras, frames).blocks(lambda x: x, 1):
        found[:, rows[:, None], rows] += block
    sd = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    assert np.abs((found - expected) / (sd[:, :, None] * sd[:, None])).max() < 4.5 * np.sqrt(
        2 / runs
    )


@pytest.mark.parametrize(
    "name", ["default", "groups", "covariance", "dense kernel", "student", "own rows"]
)
def test_the_baseline_has_the_same_density_after_its_change_of_variables(name):
    case = Case(**MODELS[name])
    problem, target = case.problem, case.target
    program = noncentred(case.model._model.program, problem)
    baseline, gaps = program.bind(problem.stan_data(), "stanli"), []
    for position in (case.position(), case.position()):
        white = whiten(problem, target, position)

        def original(white):
            values = baseline.constrain(white, everything=True)
            return np.concatenate([np.ravel(values.get(key, [])) for key in ("mu", "tau", "l")])

        np.testing.assert_allclose(original(white), position[target.curve_span], atol=1e-9)
        steps = 1e-6 * np.eye(len(white))[2 * len(problem.processes) + len(target.extras) :]
        slopes = np.array([original(white + h) - original(white - h) for h in steps]) / 2e-6
        log_volume = 0.5 * np.linalg.slogdet(slopes @ slopes.T)[1]
        gaps.append(baseline.log_density(white) - case.bound.log_density(position) - log_volume)
    assert np.ptp(gaps) < 1e-5


def test_the_preset_counts_every_coordinate_of_a_row_as_the_paper_does():
    y = np.random.default_rng(0).standard_normal((5, 6, 3))
    assert sc.DynamicModel.paper(y)._model.problem.free_curves.tolist() == [3, 3, 5]
    assert sc.DynamicModel(y, prior="shared")._model.problem.free_curves.tolist() == [3, 3, 3]
