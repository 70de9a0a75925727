"""The properties of the flow and the chart on which the samplers' exactness rests."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr.geometry.curves import Frames, Spheres

TIMES = 3
seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
cases = given(
    st.integers(0, 2**32 - 1),
    st.integers(0, 2),
    st.lists(st.integers(1, 5), min_size=1, max_size=3).filter(lambda sizes: max(sizes) > 1),
)


def setting(seed, flat, sizes):
    """Frames around one random point, another point, and a velocity."""
    rng, spheres = np.random.default_rng(seed), Spheres(flat, np.array(sizes))
    points = 0.5 * rng.standard_normal((2, flat + sum(sizes), TIMES))
    for start, size in zip(spheres.starts, sizes, strict=True):
        rows = points[:, start : start + size]
        rows[:, -1] = np.abs(rows[:, -1]) + 0.5
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    frames = Frames(spheres, points[0])
    return spheres, frames, points, 0.3 * rng.standard_normal(frames.origin.shape)


def flowed(frames, point, velocity, time):
    point = point.copy()
    frames.flow(point, velocity, time)
    return point


def uncharted(frames, coordinates, like):
    point = np.empty_like(like)
    frames.unchart(coordinates, point)
    return point


def jacobian(function, at):
    steps = 1e-6 * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([(function(at + h) - function(at - h)).ravel() / 2e-6 for h in steps])


@seeded
@cases
def test_the_flow_stays_on_the_spheres_and_reverses(seed, flat, sizes):
    spheres, frames, (_, point), velocity = setting(seed, flat, sizes)
    moved = flowed(frames, point, velocity, 3.0)
    assert not np.allclose(moved, point)
    np.testing.assert_allclose(np.add.reduceat(moved**2, spheres.starts), 1)
    np.testing.assert_allclose(flowed(frames, moved, -velocity, 3.0), point, atol=1e-12)


@seeded
@cases
def test_the_chart_inverts_and_knows_its_volume(seed, flat, sizes):
    _, frames, (_, point), _ = setting(seed, flat, sizes)
    coordinates, log_volume = frames.chart(point)
    back = np.empty_like(point)
    assert frames.unchart(coordinates, back) == pytest.approx(log_volume)
    np.testing.assert_allclose(back, point, atol=1e-12)
    slopes = jacobian(lambda u: uncharted(frames, u, point), coordinates)
    assert 0.5 * np.linalg.slogdet(slopes @ slopes.T)[1] == pytest.approx(log_volume, abs=1e-6)


@seeded
@cases
def test_the_flow_preserves_surface_measure(seed, flat, sizes):
    _, frames, (_, point), velocity = setting(seed, flat, sizes)
    coordinates, before = frames.chart(point)

    def move(u):
        return frames.chart(flowed(frames, uncharted(frames, u, point), velocity, 0.5))

    stretch = np.linalg.slogdet(jacobian(lambda u: move(u)[0], coordinates))[1]
    assert stretch + move(coordinates)[1] == pytest.approx(before, abs=1e-6)


@seeded
@cases
def test_the_force_is_the_derivative_along_the_flow(seed, flat, sizes):
    _, frames, (gradient, point), velocity = setting(seed, flat, sizes)
    slopes = jacobian(lambda v: flowed(frames, point, v, 1.0), np.zeros_like(velocity))
    np.testing.assert_allclose(
        frames.force(point, gradient).ravel(), slopes @ gradient.ravel(), atol=1e-7
    )


def test_coordinates_beyond_the_antipode_are_outside_the_chart():
    _, frames, (point, _), _ = setting(0, 0, [2])
    assert frames.unchart(np.full((1, TIMES), 3.2), point) == -np.inf
