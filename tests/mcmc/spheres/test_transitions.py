"""Each transition alone against an exact answer, and the same check failing once it is broken."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcse import assert_mean, assert_quantiles
from scipy import special, stats
from scipy.linalg import expm

from stancorr.bridge.program import Program
from stancorr.geometry.spheres import geodesic_flow, index_sets, normalise, project
from stancorr.mcmc.scan import Clock, State
from stancorr.mcmc.spheres import geodesic_slice as great_circles
from stancorr.mcmc.spheres import nuts as sphere_nuts
from stancorr.mcmc.spheres import paper_hmc as spherical_hmc
from stancorr.mcmc.spheres import quarter_turns, reflections

EFFORT = pytest.mark.parametrize("effort", [1, pytest.param(6, marks=pytest.mark.validate)])
GLOBE, CIRCLE, FREE = np.arange(3), np.arange(3, 5), np.array([5])
SPHERES = index_sets([GLOBE, CIRCLE])
START = np.array([0, 0.6, 0.8, 0.6, 0.8, 0])
PROGRAM = """
data { real kappa, pull, printed; }
parameters { vector[3] x; vector[2] w; real z; }
model {
  target += kappa * x[3] + 2 * w[1];
  z ~ normal(pull * x[3], 0.5);
  if (printed > 0) target += -log(abs(x[3]));
}
"""


def off():
    return pytest.raises(AssertionError, match="Monte Carlo errors off")


@pytest.fixture(scope="module")
def density(tmp_path_factory):
    path = tmp_path_factory.mktemp("stan") / "target.stan"
    path.write_text(PROGRAM)

    def bind(kappa, pull=0, printed=0):
        return Program.from_file(path).bind({"kappa": kappa, "pull": pull, "printed": printed})

    return bind


def run(move, draws, tune=100, start=START):
    """One chain, of shape (1, draws, coordinates)."""
    rng, tuning = np.random.default_rng(1), getattr(move, "start_tuning", dict)()
    state, kept = State(start.copy(), move.density.log_density(start), tuning), []
    for iteration in range(tune + draws):
        state, _ = move(state, rng, Clock(iteration, tune))
        kept.append(state.position)
    assert state.log_density == pytest.approx(move.density.log_density(state.position))
    return np.array(kept)[None, tune:]


def mutate(monkeypatch, module, name, old, new):
    """Replace a kernel by plain Python with one piece of its source changed."""
    source, scope = inspect.getsource(getattr(module, name).py_func), dict(vars(module))
    assert source.count(old) == 1
    exec(source.replace(old, new).removeprefix("@kernel\n"), scope)
    monkeypatch.setattr(module, name, scope[name])


def assert_globe(draws, kappa):
    """The height of a von Mises-Fisher vector on S² is a truncated exponential."""
    assert_mean(draws[..., :3], [0, 0, 1 / np.tanh(kappa) - 1 / kappa])
    assert_quantiles(draws[..., 2], lambda p: np.log1p(p * np.expm1(2 * kappa)) / kappa - 1)


def assert_circle(draws):
    assert_mean(draws[..., CIRCLE], [special.i1(2) / special.i0(2), 0])


@EFFORT
@pytest.mark.parametrize("kappa", [1, 2, 5])
@pytest.mark.parametrize("stopping", spherical_hmc.STOPPING_RULES)
def test_stopping_rules_give_the_von_mises_fisher_mean(density, stopping, kappa, effort):
    move = spherical_hmc.SphericalHMC(density(kappa), [GLOBE], stopping=stopping, max_steps=20)
    assert_globe(run(move, 3000 * effort), kappa)


@pytest.mark.parametrize("stopping", [None, *spherical_hmc.STOPPING_RULES])
def test_stopping_rules_on_a_product_of_spheres(density, stopping):
    move = spherical_hmc.SphericalHMC(density(1), [GLOBE, CIRCLE], stopping=stopping, max_steps=10)
    draws = run(move, 3000)
    assert_globe(draws, 1)
    assert_circle(draws)
    assert not draws[..., FREE].any()


@pytest.mark.parametrize("stopping", spherical_hmc.STOPPING_RULES)
def test_stopping_rules_as_printed_are_biased(density, stopping, monkeypatch):
    monkeypatch.setattr(spherical_hmc, "log_reversal_ratio", lambda *_: 0.0)
    move = spherical_hmc.SphericalHMC(density(1), [GLOBE], stopping=stopping, max_steps=20)
    with off():
        assert_globe(run(move, 3000), 1)


def test_the_printed_term_in_the_last_coordinate_drags_draws_to_the_equator(density):
    right, printed = (
        abs(run(great_circles.GreatCircleSlices(density(1, 0, term), [GLOBE], 3), 3000)[..., 2])
        for term in (0, 1)
    )
    assert_mean(right, (1 - np.exp(-1)) / np.sinh(1))
    assert printed.mean() < right.mean() / 2


def random_point(seed):
    position, velocity = np.random.default_rng(seed).standard_normal((2, 6))
    normalise(position, *SPHERES)
    project(position, velocity, *SPHERES)
    return position, velocity


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.01, 0.5), st.integers(1, 12))
def test_reformulated_acceptance_is_the_energy_difference(density, seed, step, steps):
    bound, (position, velocity) = density(3, 1), random_point(seed)
    velocity[FREE] = 0

    def go(position, velocity):
        return spherical_hmc.integrate(
            bound, SPHERES, position, velocity, step, lambda path: len(path) > steps
        )

    end = go(position, velocity)
    before = velocity @ velocity / 2 - bound.log_density(position)
    after = end.velocity @ end.velocity / 2 - bound.log_density(end.position)
    assert end.energy_change == pytest.approx(after - before, abs=1e-10)
    back = go(end.position, -end.velocity)
    np.testing.assert_allclose([back.position, -back.velocity], [position, velocity], atol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-7, 7))
def test_geodesic_flow_is_a_rotation(seed, time):
    (position, velocity), scale = random_point(seed), np.array([2, 2, 2, 0.5, 0.5, 1])
    moved = np.array([position, velocity])
    geodesic_flow(*moved, *SPHERES, time, scale)
    for sphere in (GLOBE, CIRCLE):
        q, v = position[sphere], velocity[sphere]
        rotation = expm(time * scale[sphere[0]] * (np.outer(v, q) - np.outer(q, v)))
        np.testing.assert_allclose(moved[:, sphere], [rotation @ q, rotation @ v], atol=1e-9)
    np.testing.assert_array_equal(moved[:, 5], [position[5], velocity[5]])


def test_leapfrog_is_reversible_and_of_second_order(density):
    bound, scale = density(3, 1), np.array([0.7, 0.7, 0.7, 0.4, 0.4, 0.5])
    start = np.array([*random_point(1), np.zeros(6)])
    log_density = bound.gradient(start[0], start[2])
    project(start[0], start[2], *SPHERES)
    errors = []
    for steps in (20, 40):
        point, step = start.copy(), np.array([0.5, 1]) / steps
        for _ in range(steps):
            value = sphere_nuts.leapfrog((bound.addresses, *SPHERES, FREE, scale), point, *step)
        errors.append((point[1] @ point[1] - start[1] @ start[1]) / 2 - value + log_density)
        for _ in range(steps):
            sphere_nuts.leapfrog((bound.addresses, *SPHERES, FREE, scale), point, *-step)
        np.testing.assert_allclose(point, start, atol=1e-10)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def check_quarter_turns(density, monkeypatch):
    monkeypatch.setattr(quarter_turns, "_SLOW", 2)  # NUTS must not come to the rescue.
    # One long step makes the energy errors large, so that the extra chances are often used.
    monkeypatch.setattr(quarter_turns, "_DURATION", 1.25)
    nuts = sphere_nuts.SphereNUTS(density(5), 6, [GLOBE, CIRCLE], FREE, target_accept=0.2)
    kept = run(quarter_turns.QuarterTurns(nuts), 20_000, tune=300)
    assert_globe(kept, 5)
    assert_circle(kept)
    assert_quantiles(kept[..., 5], stats.norm(0, 0.5).ppf)


def test_quarter_turns_give_the_exact_answer(density, monkeypatch):
    check_quarter_turns(density, monkeypatch)


@pytest.mark.parametrize("test", ["True", "uniform < ratio or chance"], ids=["any", "second"])
def test_quarter_turns_are_biased_if_a_chance_goes_unjudged(density, monkeypatch, test):
    mutate(monkeypatch, quarter_turns, "_transition", "uniform < ratio", test)
    with off():
        check_quarter_turns(density, monkeypatch)


@pytest.mark.parametrize(("pull", "is_round"), [(0, True), (20, False)])
def test_quarter_turns_hand_a_narrow_ridge_back_to_nuts(density, pull, is_round):
    bound, rng = density(5, pull), np.random.default_rng(1)
    nuts = sphere_nuts.SphereNUTS(bound, 6, [GLOBE, CIRCLE], FREE, target_accept=0.95)
    move = quarter_turns.QuarterTurns(nuts)
    state = State(START.copy(), bound.log_density(START), move.start_tuning())
    for iteration in range(301):
        state, info = move(state, rng, Clock(iteration, 300))
    assert (info["tree_depth"] == 0) == is_round


def check_nuts(density, kappa, draws):
    # A low acceptance rate makes the energy errors large, so that their handling matters.
    move = sphere_nuts.SphereNUTS(density(kappa, 2), 6, [GLOBE, CIRCLE], FREE, target_accept=0.6)
    kept = run(move, draws, tune=200)
    assert_globe(kept, kappa)
    assert_circle(kept)
    assert_quantiles(kept[..., 5] - 2 * kept[..., 2], stats.norm(0, 0.5).ppf)


@EFFORT
@pytest.mark.parametrize("kappa", [0.1, 2, 300])
def test_no_u_turn_sampler(density, kappa, effort):
    check_nuts(density, kappa, 20_000 * effort)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("_uniform(seed) < math.exp(new_weight - log_weight)", "True"),
        ("_uniform(seed) < math.exp(-error - new_weight)", "True"),
    ],
    ids=["unweighted halves", "last point"],
)
def test_a_broken_no_u_turn_sampler_fails(density, monkeypatch, old, new):
    mutate(monkeypatch, sphere_nuts, "_transition", old, new)
    with off():
        check_nuts(density, 2, 8000)


def check_reflections(density):
    move = reflections.Reflections(density(1), [[2], [2, 3]], 2)
    assert_mean(np.sign(run(move, 3000)[..., 2:4]), np.tanh([START[2], 2 * START[3]]))


def test_reflections(density, monkeypatch):
    check_reflections(density)
    mutate(monkeypatch, reflections, "_reflect", "uniforms[attempt, 1] <", "uniforms[attempt, 0] <")
    with off():
        check_reflections(density)


def test_reflections_that_always_succeed_are_not_periodic(density):
    draws = run(reflections.Reflections(density(1), [[1]], 2), 2000)[..., 1]
    assert_mean(draws, 0)
    assert_mean(draws[:, 1:] * draws[:, :-1], 0)


def check_slices(density, kappa, draws):
    kept = run(great_circles.GreatCircleSlices(density(kappa), [GLOBE, CIRCLE], 4), draws)
    assert_globe(kept, kappa)
    assert_circle(kept)


@EFFORT
@pytest.mark.parametrize(("kappa", "tries"), [(1, 12), (300, 12), (5, 2)])
def test_great_circle_slices(density, monkeypatch, kappa, tries, effort):
    monkeypatch.setattr(great_circles, "_MOST_TRIES", tries)
    check_slices(density, kappa, 20_000 * effort)


@pytest.mark.parametrize(
    ("old", "new"),
    [("math.log1p(-uniform[1])", "-1"), ("position[sphere] = origin", "log_density = value")],
    ids=["fixed depth", "last try kept"],
)
def test_broken_slices_fail(density, monkeypatch, old, new):
    monkeypatch.setattr(great_circles, "_MOST_TRIES", 2)
    mutate(monkeypatch, great_circles, "_slices", old, new)
    with off():
        check_slices(density, 5, 3000)
