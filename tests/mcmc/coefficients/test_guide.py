"""The guide's staged algebra against dense matrices."""

from functools import cache

import numpy as np
import pytest
import small_study
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import linalg, stats

import stancorr as sc
from stancorr.mcmc.coefficients import linear
from stancorr.mcmc.coefficients.guide import Guide
from stancorr.mcmc.coefficients.marginal import without_episodes, without_smooth, without_subjects

pytestmark = pytest.mark.filterwarnings("ignore:the trials come from")

FORMULAS = ["condition", "age + (1 | subject)", "condition + speed + (1 + condition | subject)"]
quick = settings(max_examples=12, deadline=None, derandomize=True)


@cache
def layout_of(formula):
    model = sc.StudyModel(small_study.recording(lacking=True, subjects=4), formula, weight=None)
    return small_study.job_of(model).layout


def random_guide(formula, seed):
    """A guide, the dense map from coefficients to its data, and the generator."""
    layout, rng = layout_of(formula), np.random.default_rng(seed)
    noise = np.repeat(rng.uniform(0.01, 1, (3, layout.terms.noise.shape[1])), [2, 2, 1], axis=0)
    rotation = linalg.block_diag(*stats.ortho_group.rvs(2, 2, random_state=rng), 1)
    hyper = small_study.draw_hyper(layout.priors, rng)
    hyper[layout.names["episode_size"]] += 3
    guide = Guide(layout.terms._replace(noise=noise), rng.uniform(1, 9, 5), rotation, hyper)
    units = np.eye(layout.used.size).reshape(-1, *layout.used.shape)
    return guide, np.array([guide.observe(np.arange(5), unit).ravel() for unit in units]).T, rng


@quick
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_conditioning_is_matherons_rule(formula, seed):
    guide, dense, rng = random_guide(formula, seed)
    draw = rng.standard_normal(layout_of(formula).used.shape)
    data = guide.data_noise(np.arange(5), rng)
    residual = data.ravel() - dense @ draw.ravel()
    expected = draw.ravel() + dense.T @ np.linalg.solve(
        dense @ dense.T + np.eye(len(dense)), residual
    )
    assert guide.condition(np.arange(5), data, draw).ravel() == pytest.approx(expected, abs=1e-7)


@quick
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_the_adjoint_is_the_transpose(formula, seed):
    guide, _, rng = random_guide(formula, seed)
    draw = rng.standard_normal(layout_of(formula).used.shape)
    pull, back = guide.data_noise(np.arange(5), rng), np.zeros_like(draw)
    linear.adjoint(guide.linear, pull, back)
    assert np.vdot(back, draw) == pytest.approx(np.vdot(pull, guide.values(np.arange(5), draw)))


@njit
def evidence(mapping, roots, curve, data, work):
    total = without_subjects(mapping, roots, curve, data, work[0])
    total += without_smooth(mapping.sds[curve], roots.smooth[curve], work[0], work[1], work[2])
    return total + without_episodes(mapping.shapes[curve], roots.episodes[curve], work[2])


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_evidence_changes_as_a_normal_density_does(formula):
    guide, _, rng = random_guide(formula, 0)
    layout, pair, gaps = layout_of(formula), np.array([4]), []
    data = guide.data_noise(pair, rng) * layout.terms.live[:, None]
    size, functions = guide.roots.columns.shape[1::2]
    for _ in range(4):
        hyper = small_study.draw_hyper(layout.priors, rng)
        hyper[layout.names["episode_size"]] += 3
        guide.update(pair, hyper)
        units = np.eye(layout.used.shape[1])[:, None]
        dense = np.array([guide.observe(pair, unit).ravel() for unit in units]).T
        exact = stats.multivariate_normal(cov=dense @ dense.T + np.eye(len(dense))).logpdf
        work = np.zeros((3, size, size, functions))
        gaps.append(evidence(guide.linear, guide.roots, 4, data[0], work) - exact(data.ravel()))
    assert np.ptp(gaps) < 1e-6
