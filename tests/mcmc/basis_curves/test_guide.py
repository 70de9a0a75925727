"""The guide's staged algebra against dense matrices."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import small_study
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import stancorr as sc
from stancorr.mcmc.basis_curves.births import Scout
from stancorr.mcmc.basis_curves.guide import Guide, condition, update
from stancorr.mcmc.basis_curves.hyper_chains import Chain, Steps

pytestmark = pytest.mark.filterwarnings("ignore:the trials come from")

# Without a formula the sizes are compiled in.
FORMULAS = [
    None,
    "condition",
    "age + (1 | subject)",
    "condition + speed + (1 + condition | subject)",
]
CURVES, PAIR = np.arange(5), np.array([4])
quick = settings(max_examples=16, deadline=None, derandomize=True)


@cache
def layout_of(formula):
    recording = small_study.recording(lacking=True, subjects=4, times=11)
    if formula is None:
        return small_study.job_of(sc.DynamicModel(recording.y)).layout
    return small_study.job_of(sc.StudyModel(recording, formula, weight=None)).layout


def random_hyper(layout, rng):
    hyper = small_study.draw_hyper(layout.priors, rng)
    hyper[layout.names["episode_size"]] += 3
    return hyper


def random_guide(layout, rng):
    noise = np.repeat(rng.uniform(0.01, 1, (3, layout.terms.noise.shape[1])), [2, 2, 1], axis=0)
    terms = replace(layout.terms, noise=noise * (layout.terms.noise > 0))
    rotation = linalg.block_diag(*stats.ortho_group.rvs(2, 2, random_state=rng), 1)
    return Guide.of(terms, rng.uniform(1, 9, 5), rotation, random_hyper(layout, rng))


def dense_map(layout, guide):
    """From all coefficients to the guide's data (curve, J, K)."""
    values, columns = np.zeros_like(guide.fitted), []
    for unit in np.eye(layout.used.size).reshape(-1, *layout.used.shape):
        guide.linear.values(unit * layout.used, values)
        columns.append(np.tensordot(guide.matrix, values, 1))
    return np.stack(columns, axis=-1)


@quick
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_conditioning_is_matherons_rule(formula, seed):
    layout, rng = layout_of(formula), np.random.default_rng(seed)
    guide = random_guide(layout, rng)
    dense = dense_map(layout, guide).reshape(-1, layout.used.size)
    draw = rng.standard_normal(layout.used.shape) * layout.used
    data, found = rng.standard_normal(guide.fitted.shape), np.zeros_like(draw)
    residual = data.ravel() - dense @ draw.ravel()
    pull = np.linalg.solve(dense @ dense.T + np.eye(len(dense)), residual)
    condition(guide, CURVES, data, draw, found)
    assert (found * layout.used).ravel() == pytest.approx(draw.ravel() + dense.T @ pull, abs=1e-7)


def standing_evidence(guide):
    return guide.marginal.evidence[4, np.arange(3), guide.marginal.slot[4]].sum()


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_evidence_changes_as_a_normal_density_does(formula):
    layout, rng, gaps = layout_of(formula), np.random.default_rng(0), []
    guide = random_guide(layout, rng)
    data = guide.marginal.data[4]
    data[:] = rng.standard_normal(data.shape) * layout.terms.live[:, None]
    for _ in range(4):
        update(guide, PAIR, random_hyper(layout, rng))
        dense = dense_map(layout, guide)[4].reshape(data.size, -1)
        exact = stats.multivariate_normal(cov=dense @ dense.T + np.eye(len(dense))).logpdf
        gaps.append(standing_evidence(guide) - exact(data.ravel()))
    assert np.ptp(gaps) < 1e-6


@quick
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_a_chain_keeps_the_evidence_that_a_fresh_start_gives(formula, seed):
    layout, rng = layout_of(formula), np.random.default_rng(seed)
    guide, hyper = random_guide(layout, rng), random_hyper(layout, rng)
    guide.marginal.data[:] = 3 * rng.standard_normal(guide.fitted.shape)
    update(guide, PAIR, hyper)
    before, steps = standing_evidence(guide), Steps(layout.blocks[-1].shared, 20.0, 20.0, 60.0)
    births = Scout(layout.terms, layout.priors, PAIR).new_table(5)
    Chain.of(layout.priors, layout.terms).run(guide.marginal, hyper, PAIR, steps, births, rng)
    kept = standing_evidence(guide)
    update(guide, PAIR, hyper)
    assert before != kept == pytest.approx(standing_evidence(guide), abs=1e-8)
