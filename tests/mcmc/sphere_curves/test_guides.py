"""When each guide is used, and where its numbers can be trusted."""

import numpy as np
import pytest

import stancorr as sc
from stancorr.mcmc.sphere_curves.approximation.bent_guide import BentGuide
from stancorr.mcmc.sphere_curves.approximation.curvature_guide import ObservedGuide, RefittedGuide
from stancorr.mcmc.sphere_curves.approximation.guide import Guide


def job_for(y):
    model = sc.DynamicModel(y, weight=None, prior="shared")
    return model._model.job()


def target_of(job):
    return job.bind("stanli")[1]


def test_with_many_trials_the_observed_curvature_is_the_expected_one():
    job = job_for(sc.simulate.waves(trials=20_000, length=30, channels=3, seed=1).y)
    target = target_of(job)
    guide = ObservedGuide(target, job.laplace.position, 0.0)
    for _, ratio in guide._ratios(guide.centre(job.laplace.position[target.hyper])):
        assert np.linalg.eigvalsh(ratio) == pytest.approx(np.ones(ratio.shape[:2]), abs=0.08)


def test_only_a_long_restless_series_gets_the_costly_guide():
    rng = np.random.default_rng(0)
    calm = rng.standard_normal((4000, 2)) @ [[1, 0.8], [0, 0.6]]
    restless = calm * np.exp(np.sin(np.arange(4000) / 40)[:, None] + rng.normal(0, 0.4, (4000, 1)))
    assert job_for(restless).guide is RefittedGuide
    assert job_for(calm).guide is Guide
    assert job_for(sc.simulate.waves("small", seed=1).y).guide is Guide


def test_a_draw_that_rounding_has_ruined_is_refused():
    job = job_for(sc.simulate.waves("small", seed=1).y)
    target, rng = target_of(job), np.random.default_rng(0)
    guide, hyper = Guide(target, job.laplace.position), job.laplace.position[target.hyper]
    precision = guide.precision(hyper)
    noise = precision.noise(rng, 200)
    residual, log_density = precision.draw(noise)
    assert log_density == pytest.approx(precision.log_gaussian(residual))
    absurd = guide.precision(hyper + np.array([0, 0, 16, 0, 0, 2]))
    with pytest.raises(np.linalg.LinAlgError):
        absurd.draw(noise)


@pytest.mark.parametrize("channels", [2, 4])
def test_only_the_bent_guide_is_close_to_the_papers_posterior(channels):
    data = sc.simulate.waves(trials=100, length=20, channels=channels, seed=2)
    job = sc.DynamicModel.paper(data.y, mean=data.mean, sd=data.sd)._model.job()
    target, mode, rng = target_of(job), job.laplace.position, np.random.default_rng(0)

    def spread_of_log_weights(guide):
        hyper, weights = mode[target.hyper], []
        for _ in range(100):
            residual, log_guide = guide.precision(hyper).draw(guide.precision(hyper).noise(rng, 20))
            position, volume = guide.place(mode, hyper, guide.centre(hyper) + residual)
            weights.append(target.density.log_density(position) + volume - log_guide)
        return np.std(weights)

    assert job.guide is BentGuide
    bent, plain = (spread_of_log_weights(kind(target, mode)) for kind in (BentGuide, Guide))
    assert bent < channels and plain > 4 * bent
