"""`detect` as a user meets it."""

import pickle
import warnings
from dataclasses import replace
from io import BytesIO
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from detection_cases import EVENT, TIMES, signals, study, trials
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*arbitrary signs")
FULL = "group * condition + age + speed + (1 + condition | subject)"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table(recording, formula=None, permutations=500):
    return sc.detect(recording, formula, permutations=permutations, seed=1).table


def found(recording, formula=None):
    """The terms and pairs that are clear."""
    rows = table(recording, formula).query("p_familywise <= 0.01")
    return set(rows.term + " " + rows.b + rows.a)


def with_columns(recording, **columns):
    frame = recording.metadata if recording.metadata is not None else pd.DataFrame(columns)
    return sc.Recording(recording.y, TIMES, recording.channels, metadata=frame.assign(**columns))


def sign(values, level):
    return np.where(values == level, 1, -1)


def series(rng, step=0.7, length=600):
    return signals(rng, step * (np.arange(length) >= 0.7 * length), 1, length)[0]


# Trials as units


@pytest.mark.parametrize("counts", [(25, 25), (15, 60), (25, 25, 25)])
def test_a_planted_difference_is_found_in_its_pair_and_at_its_time(rng, counts):
    rows = table(trials(rng, 0.6, counts), "condition")
    assert list(rows) == ["term", "a", "b", "p", "p_familywise", "start", "end", "levels", "effect"]
    assert list(rows.a + rows.b) == ["yx", "zx", "zy"]
    assert rows.p_familywise[0] == 1 / 500 and rows.p_familywise[1:].min() > 0.01
    assert (rows.start[0], rows.end[0]) == pytest.approx((0.4, 0.68), abs=0.07)


def test_time_finds_a_change_and_not_a_steady_correlation(rng):
    assert found(sc.Recording(signals(rng, 0.6 * EVENT, 30), channels=list("xyz"))) == {"time xy"}
    assert not found(sc.Recording(signals(rng, 0.8, 30), channels=list("xyz")), "time")


@pytest.mark.parametrize("edges", [(0, 0.2), (0.8, 1)])
def test_a_change_at_one_end_is_placed_there_and_not_in_all_the_rest(rng, edges):
    y = signals(rng, 0.7 * ((edges[0] <= TIMES) & (edges[1] > TIMES)), 40)
    rows = table(sc.Recording(y, TIMES), "time")
    assert (rows.start[0], rows.end[0]) == pytest.approx(edges, abs=0.07)


def test_a_steady_difference_is_a_main_effect_and_no_interaction_with_time(rng):
    steady = trials(rng)
    steady = replace(steady, y=signals(rng, np.repeat([[0.6], [0]], 20, axis=0), 40))
    assert found(steady, "condition * time") == {"condition xy"}
    assert "condition:time xy" in found(trials(rng, 0.7, (40, 40)), "condition * time")


def test_an_evoked_response_or_a_variance_is_no_finding(rng):
    recording = trials(rng, counts=(60, 60), rho=0.6)
    y = recording.y.copy()
    y[:60] = y[:60] * (1 + np.outer(EVENT, [3, 0, 1])) + 5 * np.outer(EVENT, [1, -1, 1])
    assert not found(replace(recording, y=y), "condition * time")


@pytest.mark.parametrize("counts", [(2, 40), (2, 20, 20)])
def test_a_condition_of_two_trials_is_not_found_for_their_mirrored_residuals(rng, counts):
    p = [table(trials(rng, counts=counts), permutations=100).p for _ in range(20)]
    assert np.sum(np.array(p) <= 0.05) <= 8  # of 60


def test_a_few_loud_trials_leave_no_finding_in_the_quiet_ones(rng):
    p = []
    for _ in range(15):
        recording = trials(rng)
        y = recording.y * np.where(np.arange(40) % 20 == 0, 8, 1)[:, None, None]
        p.append(table(replace(recording, y=y), permutations=100).p)
    assert np.sum(np.array(p) <= 0.05) <= 7  # of 45


def test_a_nuisance_term_takes_what_is_its_own(rng):
    labels = np.repeat(["go", "stop"], 60)
    dose = (rng.normal(size=120) + sign(labels, "go")).round()  # It has ties.
    y = signals(rng, np.tanh(0.3 * np.outer(dose, EVENT)), 120)
    recording = sc.Recording(y, TIMES, list("xyz"), labels, metadata={"dose": dose})
    assert found(recording, "condition") == {"condition xy"}
    assert found(recording, "condition + dose") == {"dose xy"}


def test_channels_may_be_dependent(rng):
    recording = trials(rng, 0.6)
    y = np.concatenate([recording.y, -2 * recording.y[..., :1]], axis=-1)
    rows = table(sc.Recording(y, TIMES, list("xyzw"), recording.conditions))
    p = dict(zip(rows.b + rows.a, rows.p, strict=True))
    assert p["xw"] == 1 and p["xy"] == p["yw"] < 0.01


# Subjects as units


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ("group", lambda f: sign(f.group, "patient")),
        ("condition", lambda f: sign(f.condition, "go")),
        ("group:condition", lambda f: sign(f.group, "patient") * sign(f.condition, "go")),
        ("age", lambda f: 1.5 * f.age),
        ("speed", lambda f: f.speed),
    ],
)
def test_each_term_of_a_study_finds_its_own_effect_alone(rng, term, effect):
    recording = study(rng, lambda frame: 0.35 * effect(frame), subjects=16, each=16)
    assert found(recording, FULL) == {f"{term} xy"}


def test_within_subjects_every_relabelling_gets_its_exact_rank(rng):
    recording = study(rng, subjects=6).select(channels=[0, 1])
    go, subject = recording.conditions == "go", recording.metadata.subject
    p = []
    for swaps in product((False, True), repeat=5):
        labels = np.where(go ^ np.array([False, *swaps])[subject], "go", "stop")
        p.append(table(with_columns(recording, condition=labels), "condition + (1|subject)").p[0])
    np.testing.assert_allclose(np.sort(p), np.arange(1, 33) / 32)


def test_between_subjects_every_relabelling_gets_its_exact_rank(rng):
    recording = study(rng, subjects=8, spread=0.4)
    p = []
    for others in combinations(range(1, 8), 3):
        group = recording.metadata.subject.isin([0, *others])
        rows = table(with_columns(recording, group=group), "group + (1 | subject)")
        p.append([rows.p[0], rows.p_familywise.min()])
    np.testing.assert_allclose(np.sort(p, axis=0).T, [np.arange(1, 36) / 35] * 2)


def test_the_methods_say_what_was_rearranged(rng):
    result = sc.detect(study(rng, subjects=8), "group * condition + time + (1 | subject)", seed=1)
    assert result.methods == {
        "group": "70 permutations of 8 levels of 'subject'",
        "condition": "128 sign flips of 8 levels of 'subject'",
        "time": "128 sign flips of 8 levels of 'subject'",
        "group:condition": "70 permutations of 8 levels of 'subject'",
    }


def test_a_subject_who_lacks_a_condition_is_left_out_of_that_term(rng):
    recording = study(rng, lambda f: 0.4 * sign(f.condition, "go"))
    lacking = (recording.metadata.subject == 0) & (recording.conditions == "go")
    result = sc.detect(recording.select(trials=~lacking.to_numpy()), FULL, seed=1)
    assert "of 11 " in result.methods["condition"] and "of 12 " in result.methods["group"]
    assert result.table.query("term == 'condition'").p.iloc[0] < 0.01


def test_one_run_each_with_its_own_level_and_scale(rng):
    group = np.repeat(["patient", "control"], 8)
    y = signals(rng, 0.4 * (group == "patient")[:, None], 16, 200)
    y = y * rng.uniform(1, 50, (16, 1, 3)) + rng.normal(1e4, 500, (16, 1, 3))
    runs = sc.Recording(y, channels=list("xyz"), metadata={"subject": range(16), "group": group})
    assert found(runs, "group + (1 | subject)") == {"group xy"}


def test_ignoring_the_subjects_gets_a_warning_whose_formula_works(rng):
    recording = study(rng)
    with pytest.warns(UserWarning, match="12 subjects.*taken as independent") as caught:
        table(recording, "condition * time")
    assert caught[0].filename == __file__
    formula = str(caught[0].message).split("'")[-2]
    assert formula == "condition + time + condition:time + (1 + condition | subject)"
    assert len(table(recording, formula)) == 9


@pytest.mark.parametrize(
    ("make", "formula", "least"),
    [
        (lambda rng: trials(rng, 0.7, (3, 3)), "condition", 0.1),
        (lambda rng: trials(rng, 0.7, (2, 2)), "condition", 1 / 3),
        (lambda rng: trials(rng, 0.7, (5,)), "time", 1 / 16),
        (lambda rng: trials(rng, 0.7, (2,)), "time", 1 / 2),
        (lambda rng: study(rng, subjects=6), "group + (1 | subject)", 0.1),
        (lambda rng: study(rng, subjects=5), "condition + (1 | subject)", 1 / 16),
    ],
)
def test_too_few_units_get_a_warning(rng, make, formula, least):
    with pytest.warns(UserWarning, match=f"too few units.*below {least:.2g},") as caught:
        rows = table(make(rng), formula)
    assert caught[0].filename == __file__ and rows.p.min() >= least


def test_the_fewest_units_that_the_warning_names_are_enough(rng):
    between = study(rng, lambda f: sign(f.group, "patient"), subjects=8)
    within = study(rng, lambda f: sign(f.condition, "go"), subjects=6)
    assert table(between, "group + (1 | subject)").p_familywise[0] == 1 / 35
    assert table(within, "condition + (1 | subject)").p_familywise[0] == 1 / 32


# A single series


def test_a_single_series_is_compared_with_surrogates(rng):
    days = pd.date_range("2020-01-01", periods=600)
    result = sc.detect(pd.DataFrame(series(rng), days, list("xyz")), permutations=200, seed=1)
    assert result.methods == {"time": "1 series against 199 surrogates"}
    first = result.table.iloc[0]
    assert first.p_familywise == 1 / 200 and result.table.p_familywise[1:].min() > 0.01
    assert abs(first.start - days[420]).days < 40 and first.end > days[560]


def test_a_step_of_variance_or_a_trend_in_a_series_is_no_finding(rng):
    y = signals(rng, 0.6, 1, 600)[0]
    y[300:, 0] *= 5
    y += np.linspace(0, 10, 600)[:, None]
    assert table(y, "time", 200).p.min() > 0.01


# Missing values


@pytest.mark.parametrize(
    ("make", "formula"),
    [
        (lambda rng: trials(rng, 0.6, (30, 30)), "condition"),
        (
            lambda rng: study(rng, lambda f: 0.5 * sign(f.condition, "go")),
            "condition + (1|subject)",
        ),
        (lambda rng: sc.Recording(series(rng)), "time"),
    ],
)
def test_gaps_touch_only_their_own_pairs_and_hide_no_effect(rng, make, formula):
    recording = make(rng)
    y = recording.y.copy()
    y[:, 10:20, 2] = y[::3, 30:, 2][: len(y) - 1] = np.nan
    assert_frame_equal(
        *(table(r, formula).loc[:0, ["p", "start"]] for r in (recording, replace(recording, y=y)))
    )
    y[rng.random(y.shape) < 0.05] = np.nan
    y[:, :5] = y[1::7, :, 0] = np.nan
    rows = table(replace(recording, y=y), formula)
    assert rows.p[0] <= 0.01 < rows.p_familywise[1:].min()


def test_channels_that_are_never_seen_together_have_no_evidence(rng):
    recording = trials(rng)
    y = recording.y.copy()
    y[:, :25, 0] = y[:, 25:, 1] = np.nan
    assert table(replace(recording, y=y), "condition + time").p[[0, 3]].tolist() == [1, 1]


# Seeds, errors and properties


@pytest.mark.parametrize("make", [trials, series])
def test_a_seed_repeats_the_result_and_one_is_kept_if_none_is_given(rng, make):
    data = make(rng)
    first = pickle.loads(pickle.dumps(sc.detect(data, permutations=100)))
    again = sc.detect(data, first.formula, permutations=100, seed=first.seed)
    assert_frame_equal(first.table, again.table)
    one, other = (sc.detect(data, permutations=100, seed=seed).table for seed in (1, 2))
    assert not one.p.equals(other.p)


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        (None, "conditon", {}, "Did you mean 'condition'"),
        (None, "(1 | subject)", {}, "no term to test"),
        (None, "group:condition + (1 | subject)", {}, r"Write '\*'"),
        (None, "condition", {"permutations": 5}, "permutations.*20"),
        (None, "condition", {"seed": -1}, "seed"),
        (lambda r: with_columns(r, time=r.metadata.speed), "time", {}, "rename the column"),
        (lambda r: with_columns(r, age=np.nan), "age", {}, "'age' is missing"),
        (lambda r: with_columns(r, site=r.metadata.group), "group + site", {}, "confounded"),
        (lambda r: r.select(trials=slice(56)), FULL, {}, "group of one"),
        (lambda r: r.select(channels=[0]), "condition", {}, "at least 2 channels"),
        (lambda r: replace(r, y=r.y * [1, 0, 1]), "condition", {}, "'y'.*constant"),
        (lambda r: r.y, "condition", {}, r"Recording\(..., conditions="),
        (lambda r: r.y[0, :15], "time", {}, "at least 20 times"),
        (lambda r: r.select(trials=[0]), "condition", {}, "nothing to compare"),
    ],
)
def test_mistakes_are_named(rng, change, formula, options, message):
    recording = study(rng)
    with pytest.raises(ValueError, match=message):
        sc.detect(change(recording) if change else recording, formula, **options)


FORMULAS = ["condition", "time", "speed * time", "group + condition + (1 | subject)"]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 999),
    formula=st.sampled_from(FORMULAS),
    each=st.integers(2, 7),
    length=st.integers(2, 50),
    gaps=st.sampled_from([0, 0.1, 0.6]),
    whole=st.booleans(),
)
def test_any_recording_gives_valid_p_values_and_times(seed, formula, each, length, gaps, whole):
    rng = np.random.default_rng(seed)
    recording = study(rng, subjects=4, each=each)
    y = np.round(3 * recording.y[:, :length]) if whole else recording.y[:, :length].copy()
    y[rng.random(y.shape) < gaps] = np.nan
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = table(sc.Recording(y, metadata=recording.metadata), formula, 40)
    assert ((rows.p >= 1 / 40) & (rows.p <= rows.p_familywise) & (rows.p_familywise <= 1)).all()
    assert ((rows.start >= 0) & (rows.start <= rows.end) & (rows.end < length)).all()


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 999),
    formula=st.sampled_from(["condition + time", "group + condition + (1 | subject)"]),
    unit=st.sampled_from([1e-15, 1, 1e12]),
)
def test_units_signs_and_the_order_of_channels_change_nothing(seed, formula, unit):
    rng = np.random.default_rng(seed)
    recording = study(rng) if "subject" in formula else trials(rng)
    y = unit * ((recording.y + rng.normal(0, 100, 3)) * [-1, 1e3, 1])[..., ::-1]
    old, new = (table(r, formula, 100) for r in (recording, replace(recording, y=y)))
    for column in ("p", "p_familywise"):
        reversed_pairs = new[column].to_numpy().reshape(-1, 3)[:, ::-1].ravel()
        np.testing.assert_allclose(reversed_pairs, old[column], atol=0.011)  # a tie in rounding


# What it shows


def test_the_text_and_the_plot_show_the_findings(rng):
    recording = replace(trials(rng, 0.7, (30, 30)), channels=("$x_", "y", "z"))
    recording = with_columns(recording, condition=recording.conditions, dose=rng.normal(size=60))
    result = sc.detect(recording, "condition + dose", seed=1)
    assert "condition: 1 of 3 pairs" in repr(result) and "dose: 0 of 3 pairs" in repr(result)
    figure = result.plot()
    figure.savefig(BytesIO())
    which, when, _, quiet = figure.axes[:4]
    assert which.get_title() == "condition: 1 of 3 pairs"
    assert which.collections[0].get_array()[1, 0] == 0
    assert "$x_" in when.get_yticklabels()[0].get_text()
    (line,) = when.lines
    assert list(line.get_xdata()) == result.table.loc[0, ["start", "end"]].tolist()
    assert not quiet.lines
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.plot(level=5)


def test_a_plot_of_many_pairs_and_of_dates_shows_the_clearest(rng):
    y = np.hstack([rng.normal(size=(600, 5)), series(rng)])
    frame = pd.DataFrame(y, pd.date_range("2020-01-01", periods=600), list("abcdexyz"))
    figure = sc.detect(frame, permutations=100, seed=1).plot()
    figure.savefig(BytesIO())
    labels = [text.get_text() for text in figure.axes[1].get_yticklabels()]
    assert len(labels) == 20 and {"x", "y"} <= set(labels[0])
