"""What else `detect` can be asked: how much, which pairs, steadily, and with regressors."""

from dataclasses import replace
from io import BytesIO
from itertools import product

import numpy as np
import pytest
from detection_cases import EVENT, TIMES, signals, study, trials
from pandas.testing import assert_frame_equal

import stancorr as sc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table(recording, formula=None, **options):
    return sc.detect(recording, formula, permutations=200, seed=1, **options).table


def first(recording, formula=None, **options):
    return table(recording, formula, pairs=[("y", "x")], **options)


# The size of the effect


@pytest.mark.parametrize("effect", [0.5, -0.5])
def test_the_effect_is_the_signed_difference_in_its_stretch(rng, effect):
    row = first(trials(rng, effect, (100, 100))).iloc[0]
    assert row.levels == "go - stop" and row.effect == pytest.approx(effect, abs=0.08)


def test_of_three_levels_the_two_that_differ_most_are_named(rng):
    y = signals(rng, np.repeat([[0.2], [0.5], [-0.1]], 40, axis=0), 120)
    recording = sc.Recording(y, TIMES, list("xyz"), np.repeat(["go", "stop", "rest"], 40))
    row = first(recording, steady=True).iloc[0]
    assert row.levels == "stop - rest" and row.effect == pytest.approx(0.6, abs=0.06)


def test_each_kind_of_term_has_its_size_in_its_own_units(rng):
    def z(f):
        return 0.2 * f.age + 0.5 * ((f.group == "patient") & (f.condition == "go"))

    recording = study(rng, z, subjects=16, each=40, spread=0.01).window(0.4, 0.68)
    recording = replace(recording, metadata=recording.metadata.assign(age=lambda f: 10 * f.age))
    rows = first(recording, "group * condition + age + (1 | subject)", steady=True)
    assert dict(zip(rows.levels, rows.effect, strict=True)) == {
        "patient - control": pytest.approx(0.23, abs=0.06),
        "go - stop": pytest.approx(0.23, abs=0.06),
        "per unit of age": pytest.approx(0.019, abs=0.005),
        "(patient - control) by (go - stop)": pytest.approx(0.46, abs=0.1),
    }


@pytest.mark.parametrize(("count", "length"), [(60, 50), (1, 3000)])
def test_a_change_in_time_is_the_stretch_less_the_rest(rng, count, length):
    y = signals(rng, 0.4 - 0.6 * np.repeat(EVENT, length // 50), count, length)
    row = first(sc.Recording(y, channels=list("xyz")), "time").iloc[0]
    assert row.levels == "stretch - rest" and row.effect == pytest.approx(-0.6, abs=0.1)


def test_a_huge_steady_effect_in_a_small_group_is_found(rng):
    subject = np.repeat(range(20), 4)
    y = signals(rng, 0.9 * (subject < 4)[:, None], 80)
    recording = sc.Recording(y, metadata={"subject": subject, "group": subject < 4})
    for steady in (False, True):
        assert table(recording, "group + (1 | subject)", steady=steady).p_familywise[0] <= 0.01


# Pairs, sets, partial correlations and networks


def test_chosen_pairs_keep_their_p_and_are_all_that_is_corrected_for(rng):
    recording = trials(rng, 0.25)
    every, chosen = table(recording), table(recording, pairs=product("x", "yz"))
    assert list(chosen.a + chosen.b) == ["xy", "xz"]
    assert_frame_equal(chosen[["p", "start", "effect"]], every.loc[:1, ["p", "start", "effect"]])
    flat = replace(recording, y=recording.y * [1, 1, 0])  # in a channel that is not asked about
    assert first(flat).p_familywise[0] == every.p[0]


def networked(rng, share=0.3):
    """Channels a to d share a source in one condition; e and f never do."""
    y = rng.normal(size=(40, 50, 6))
    y[::2, :, :4] += share * rng.normal(size=(20, 50, 1))
    return sc.Recording(y, TIMES, list("abcdef"), ["go", "stop"] * 20)


def test_sets_test_the_mean_of_their_pairs(rng):
    recording = networked(rng, 0.5)
    rows = table(recording, sets={"front": list("ab"), "back": list("cd"), "e": ["e"]}, steady=True)
    assert list(rows.a + " " + rows.b) == [
        "front front",
        "front back",
        "front e",
        "back back",
        "back e",
    ]
    assert list(rows.p_familywise <= 0.01) == [True, True, False, True, False]
    each = table(recording, pairs=product("ab", "cd"), steady=True)
    assert rows.effect[1] == pytest.approx(each.effect.mean(), abs=1e-5)
    assert rows[["start", "end"]].isna().all(axis=None)


def test_a_network_is_found_and_its_pairs_are_listed(rng):
    result = sc.detect(networked(rng, 0.4), steady=True, permutations=500, seed=1)
    rows = result.networks().query("p_network <= 0.01")
    assert set(rows.a) | set(rows.b) == set("abcd") and set(rows.network) == {1}
    with pytest.warns(UserWarning, match="no pair can pass"):
        assert result.networks(0.001).empty
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.networks(3.1)


@pytest.mark.parametrize("when", [1, EVENT])
def test_a_third_channel_that_drives_both_is_no_partial_finding(rng, when):
    y = rng.normal(size=(120, 50, 3))
    y[::2, :, :2] += np.reshape(when, (-1, 1)) * y[::2, :, 2:]
    recording = sc.Recording(y, TIMES, list("xyz"), ["go", "stop"] * 60)
    assert first(recording).p[0] <= 0.01 < first(recording, partial=True).p[0]
    assert first(trials(rng, 0.6), partial=True).p[0] <= 0.01


def test_a_plot_of_a_steady_test_shows_the_effects(rng):
    result = sc.detect(trials(rng, 0.7), steady=True, permutations=100, seed=1)
    figure = result.plot()
    figure.savefig(BytesIO())
    assert figure.axes[1].patches[0].get_width() == pytest.approx(result.table.effect[0])
    assert "start" not in repr(result)


# Regressors


def scanned(rng, slope=0.0, response=0.0):
    """People with one run each, and their own timing. Patients have the ``slope``."""
    words = (np.arange(200) + rng.integers(40, size=(24, 1))) % 40 < 16
    patient = np.arange(24) < 12
    y = signals(rng, 0.1 + slope * words * patient[:, None], 24, 200) + response * words[..., None]
    metadata = {"subject": range(24), "group": np.where(patient, "patient", "control")}
    return sc.Recording(
        y, channels=list("xyz"), metadata=metadata, regressors={"words": 1.0 * words}
    )


def test_a_slope_on_a_regressor_is_found_with_its_size(rng):
    rows = first(scanned(rng, 0.4, 1), "group * words + (1 + words | subject)").set_index("term")
    assert rows.p.max() <= 0.01 and rows.start.isna().tolist() == [False, True, True]
    assert rows.levels["words"] == "per unit of words"
    assert list(rows.effect[1:]) == pytest.approx([0.2, 0.4], abs=0.1)


def test_a_shared_response_to_a_regressor_changes_nothing():
    plain, shared = (scanned(np.random.default_rng(0), 0, size) for size in (0, 3))
    formula = "words + (1 | subject)"
    assert_frame_equal(table(plain, formula), table(shared, formula), atol=1e-4)


# Mistakes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("group", {"pairs": ("x", "y")}, "list of two different channels"),
        ("group", {"pairs": [("x", "x")]}, "list of two different channels"),
        ("group", {"pairs": [("x", "w")]}, "no channel 'w'"),
        ("group", {"pairs": [("x", "y")], "sets": {"a": "x"}}, "not both"),
        ("group", {"sets": {"a": []}}, "must name lists"),
        ("group", {"sets": {"a": ["x"]}}, "no pair to test"),
        ("group", {"partial": ["z"]}, "True or False"),
        ("group", {"measure": "lagged"}, "needs a band"),
        ("group", {"measure": "granger"}, "choose among"),
        ("group + (1 | subject)", {"together": 3}, "leave together= out"),
        ("group", {"together": 12}, "cannot take 12 trials together"),
        ("time", {"steady": True}, "cannot ask about 'time'"),
        ("words:time", {}, "one number for the whole trial"),
        ("C(words)", {}, "no factor"),
    ],
)
def test_mistakes_are_named(rng, formula, options, message):
    with pytest.raises(ValueError, match=message):
        table(scanned(rng), formula, **options)


def test_what_cannot_be_tested_is_refused(rng):
    with pytest.raises(ValueError, match="single series"):
        table(scanned(rng).select(trials=[0]), "words")
    recording = trials(rng)
    referenced = replace(recording, y=recording.y - recording.y.mean(axis=2, keepdims=True))
    with pytest.raises(ValueError, match="linearly dependent"):
        table(referenced, partial=True)
