"""Running each of the sampler's kernels once, so that they are compiled before they are needed."""

import numpy as np

from stancorr.types import Array

from .hyper_chains import Steps
from .hyperpriors import Hyperpriors
from .linear import Map, Terms
from .target import Block, Information, Point, Target
from .transitions import Walker


class _Flat:
    """A `Likelihood` without data, which leaves the zeros in a point as they are."""

    def value(self, point: Point) -> float:
        return 0.0

    def gradient(self, point: Point, linear: Map) -> float:
        return 0.0

    def scores(self, point: Point, linear: Map, curves: Array, reference: Array) -> None:
        pass


def rehearse(terms: Terms, priors: Hyperpriors, blocks: tuple[Block, ...]) -> None:
    """Another process finds them on disk. Those that a chain's start needs come first."""
    rng, curves = np.random.default_rng(0), len(terms.noise)
    even = Information(np.ones(curves), np.eye(curves), 1.0)
    target = Target(terms, priors, blocks, _Flat(), lambda values, extras: even)
    walker, owner = (
        Walker(target, target.new_point().position, *even[:2]),
        blocks[-1].curves[: terms.n_tied],
    )
    births = target.new_births()
    steps = Steps(owner, 0.0, 1.0, 0.0)
    walker.chain.run(walker.guide.marginal, walker.point.hyper.copy(), owner, steps, births, rng)
    walker.leap(walker.point.scores, owner, steps, births, rng)
