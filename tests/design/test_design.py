"""Formulas, their matrices, and the mistakes that they catch."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr import Recording
from stancorr.design import build_design, warn_if_subjects_ignored
from stancorr.design.formula import parse

FULL = "group * condition + age + (1 + condition | subject)"


def study(**changes):
    """Six subjects in two groups, each with two trials of three conditions."""
    frame = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(1, 7), 6),
            "group": np.repeat(["patient", "control"], 18),
            "age": np.repeat([30, 41, 41, 25, 60, 33], 6),
            "reaction time (s)": np.random.default_rng(0).uniform(size=36),
            "run": np.tile([1, 2], 18),
        }
    ).assign(**changes)
    return Recording(np.zeros((36, 2, 2)), conditions=["go", "stop", "rest"] * 12, metadata=frame)


def test_a_whole_study():
    design = pickle.loads(pickle.dumps(build_design(study(), FULL)))
    assert design.terms == {
        "group": (1,),
        "condition": (2, 3),
        "age": (4,),
        "group:condition": (5, 6),
    }
    assert design.factors == {"group": ("patient", "control"), "condition": ("go", "stop", "rest")}
    assert design.numbers["age"] == pytest.approx((230 / 6, np.std([30, 41, 41, 25, 60, 33])))
    assert design.group_levels == tuple("123456")
    assert design.group_index.tolist() == np.repeat(range(6), 6).tolist()
    assert design.random_columns == ("Intercept", "condition[1]", "condition[2]")
    assert (design.fixed[:, 0] == 1).all() and design.fixed[:, 4].std() == pytest.approx(1)
    for new, old in zip(design.rows(design.variables), (design.fixed, design.random), strict=True):
        np.testing.assert_allclose(new, old)


def test_levels_are_coded_alike_and_an_absent_variable_is_averaged():
    design = build_design(study(), FULL)
    levels = ["go", "stop", "rest"]
    coded = design.rows({"condition": levels})[0][:, 2:4]
    np.testing.assert_allclose(coded @ coded.T, np.eye(3) - 1 / 3, atol=1e-12)
    cells = design.rows({"condition": levels, "group": "control", "age": 230 / 6})[0]
    np.testing.assert_allclose(design.rows({"group": ["control"]})[0][0], cells.mean(0), atol=1e-12)
    with pytest.raises(ValueError, match="no level 'og'; its levels are 'go'"):
        design.rows({"condition": ["og"]})


@pytest.mark.parametrize(
    "formula",
    ["group:condition", "group/age", "condition + condition:age", "C(run) * group", "1", "~ age"],
)
def test_columns_span_what_the_library_s_own_matrix_spans(formula):
    from formulae import design_matrices

    recording = study()
    frame = recording.metadata.assign(condition=recording.conditions)
    theirs = design_matrices(formula.lstrip("~"), frame).common.design_matrix.astype(float)
    design = build_design(recording, formula)
    rank = np.linalg.matrix_rank
    assert rank(theirs) == rank(np.hstack([theirs, design.fixed])) == len(design.columns)
    assert design.random.shape == (36, 0)


@pytest.mark.parametrize("name", ["reaction time (s)", "print('x')", "a:b | c", "größe", "1"])
def test_odd_names_stay_text(name):
    recording = study(**{name: np.arange(36.0)})
    for formula in (name, f"`{name}` + (1 | subject)"):
        assert list(build_design(recording, formula).numbers) == [name]


def test_no_function_is_called():
    calls = []
    spy = calls.append  # noqa: F841
    for formula in ("spy(age)", "np.log(age)", "C(spy(age))", "{spy(age)}", "C(age)(age)"):
        with pytest.raises(ValueError, match=r"only function is C|no meaning"):
            build_design(study(), formula)
    assert not calls


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("Group", {}, "no such column.*Did you mean 'group'"),
        ("time", {}, "already a curve over time"),
        ("group age", {}, "'age' is unexpected"),
        ("`reaction time", {}, "two backticks"),
        ("y ~ group", {}, "what follows '~'"),
        ("age**2", {}, "compute a power"),
        ("0 + group", {}, "intercept"),
        ("group +", {}, "ends too soon"),
        ("(1 | subject) + (1 | run)", {}, "one grouping factor"),
        ("(0 + run | subject)", {}, r"add \(1 \| subject\)"),
        ("subject + (1 | subject)", {}, "both a term and the grouping factor"),
        ("(1 + age | subject)", {}, "'age' never varies within a subject"),
        ("group + age + site", {"site": np.repeat(["x", "y"], 18)}, "'site' is conf.* 'group':"),
        ("age + days", {"days": lambda f: 365 * f.age + 1}, "'days' is confounded with 'age'"),
        ("group * site", {"site": np.repeat(list("xxyyyy"), 6)}, "no trial has group 'control'"),
        ("site + (1 | subject)", {"site": np.repeat(list("xyyyyy"), 6)}, "'x' is a group of one"),
        ("site", {"site": ["x"] + ["y"] * 35}, "only one trial"),
        ("(1 | site)", {"site": "x"}, "'x' in every trial"),
        ("age", {"age": 3.0}, "3 in every trial"),
        ("age", {"age": [1, 2, np.nan] * 12}, "missing.* 12 trial.*first being trial 2"),
        ("age", {"age": [1, 2, np.inf] * 12}, "missing or infinite"),
        ("age", {"age": pd.array([1, 2, None] * 12)}, "missing"),
        ("(1 | subject)", {"subject": ["a", "b", None] * 12}, "missing"),
        ("group", {"group": ["a", "b", "n/a"] * 12}, "missing"),
        ("age", {"age": [str(k) for k in range(36)]}, "convert it to numbers"),
        ("day", {"day": pd.date_range("2020", periods=36)}, "plain numbers"),
        (
            "group * age + x + y + (1 | subject)",
            {"x": lambda f: f.subject**2, "y": lambda f: f.subject**3},
            "confounded with 'subject'",
        ),
    ],
)
def test_mistakes_are_named(formula, changes, message):
    with pytest.raises(ValueError, match=message):
        build_design(study(**changes), formula)


PIECES = ["group", "age", "subject", "C", "run", *"+-*:/|()`~01 2.'", "**", "(1|subject)"]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_a_design_of_full_rank_or_a_value_error(formula):
    try:
        design = build_design(study(), formula)
    except ValueError as error:
        assert "formula" in str(error) or "confounded" in str(error) or "of one" in str(error)
    else:
        assert np.linalg.matrix_rank(design.fixed) == len(design.columns)


def test_the_warning_names_a_formula_that_silences_it():
    recording = study()
    with pytest.warns(UserWarning, match=r"6 subjects.*StudyModel.*\(1 \+ condition \| subject\)"):
        warn_if_subjects_ignored(recording, None)
    with pytest.warns(UserWarning, match=r"'group \+ C\(run\) \+ \(1 \| subject\)'"):
        warn_if_subjects_ignored(
            recording, build_design(recording, "group + C(run) + (1|condition)")
        )
    with pytest.warns(UserWarning, match=r"'group \+ \(1 \| subject\)'"):
        warn_if_subjects_ignored(recording, build_design(recording, "group + subject"))
    with warnings.catch_warnings(action="error"):
        for formula in ("group + C(run) + (1 | subject)", "(1 | group)", "C(subject)"):
            warn_if_subjects_ignored(recording, build_design(recording, formula))
        warn_if_subjects_ignored(study(subject=1), None)
        warn_if_subjects_ignored(study(subject=range(36)), None)


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("a*b - b:a", "a b"),
        ("(a+b)*(a+b)", "a b ab"),
        ("(a+b):(a+b)", "a b ab"),
        ("a*a + b:b", "a b"),
        ("(a+b+c)^2 - c:a", "a b c ab bc"),
        ("(a+b+c)**3 - (b:a + c:b:a)", "a b c ac bc"),
        ("a*b*c - a*b", "c ac bc abc"),
        ("a/b/c", "a ab abc"),
        ("(a+b)/c", "a b abc"),
        ("a/(b+c)", "a ab ac"),
        ("a - a + a - b", "a"),
        ("a + (b - a)", "a b"),
        ("0 + a + 1", "a"),
    ],
)
def test_terms_are_those_of_r(formula, wanted):
    fixed = parse(formula).fixed
    slopes = parse(f"({formula} | s)").random
    for terms in (fixed, slopes):
        assert sorted("".join(sorted(term)) for term in terms) == sorted(wanted.split())
