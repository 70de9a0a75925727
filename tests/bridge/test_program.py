import os
import pickle

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr.bridge import backends, data
from stancorr.bridge.program import Program, StanError, stan_path

needs_bridgestan = pytest.mark.skipif(
    not os.environ.get("BRIDGESTAN"), reason="BRIDGESTAN is not set"
)
BACKENDS = ["stanli", pytest.param("native", marks=needs_bridgestan)]

SHAPES = """\
data {
  int<lower=0> N, K;  // a comment; with {brackets}
  matrix[N, K] m;
  array[K, N] vector<lower=(N > 9 ? 0 : -100)>[2] a;
  array[0] vector[3] nothing;
}
parameters {
  array[K] vector[N] x;
  vector[0] empty;
  matrix[N, K] w;
  real<lower=0> s;
}
model {
  if (s > 100) reject("s is too large: ", s);
  for (k in 1:K) target += dot_product(x[k], m[:, k]);
  target += sum(w .* m) - s + sqrt(s - 0.01) * 0;
}
generated quantities {
  array[K, N] vector[2] echo = a;
  real noise = normal_rng(0, 1);
}
"""
M = np.arange(6.0).reshape(3, 2)
DATA = {"N": 3, "K": 2, "m": M, "a": np.arange(12.0).reshape(2, 3, 2), "nothing": [], "spare": "x"}


@pytest.fixture
def write(tmp_path):
    def write(text, name="mine.stan"):
        (tmp_path / name).write_text(text)
        return Program.from_file(tmp_path / name)

    return write


@pytest.mark.parametrize("backend", BACKENDS)
def test_density_layout_and_axis_order(write, backend):
    bound = pickle.loads(pickle.dumps(write(SHAPES))).bind(DATA, backend)
    spans = {name: (part.start, part.stop) for name, part in bound.layout.items()}
    assert spans == {"x": (0, 6), "empty": (6, 6), "w": (6, 12), "s": (12, 13)}
    position = np.linspace(0, 1, 26)[::2]
    values = bound.constrain(position, np.random.default_rng(1), everything=True)
    np.testing.assert_array_equal(values["x"], position[:6].reshape(2, 3))
    np.testing.assert_array_equal(values["w"], position[6:12].reshape(2, 3).T)
    np.testing.assert_array_equal(values["echo"], DATA["a"])
    assert values["empty"].shape == (0,)
    assert values["noise"] != bound.constrain(position, np.random.default_rng(2), True)["noise"]
    assert list(bound.constrain(position)) == ["x", "empty", "w", "s"]
    exact = np.sum((values["x"].T + values["w"]) * M) - values["s"] + position[-1]
    gradient = np.empty(13)
    assert bound.gradient(position, gradient) == pytest.approx(exact)
    assert bound.log_density(position) == pytest.approx(exact)
    np.testing.assert_allclose(gradient, [*M.T.flat, *M.T.flat, 1 - values["s"]])
    assert bound.explain(position) == ""


@pytest.mark.parametrize("backend", BACKENDS)
def test_rejection_and_nan_give_minus_infinity_and_a_reason(write, backend):
    bound = write(SHAPES).bind(DATA, backend)
    for value, reasons in [(5.0, ["s is too large", "mine.stan, line 14"]), (-9.0, ["is nan"])]:
        position = np.full(13, value)
        assert bound.log_density(position) == bound.gradient(position, np.empty(13)) == -np.inf
        assert all(reason in bound.explain(position) for reason in reasons)


def test_rejections_leak_no_memory(write):
    bound = write(f'parameters {{ real x; }} model {{ if (x > 0) reject("{"a" * 20000}"); }}').bind(
        {}
    )
    position = np.ones(1)
    bound.log_density(position)
    before = psutil.Process().memory_info().rss
    assert all(bound.log_density(position) == -np.inf for _ in range(2000))
    assert psutil.Process().memory_info().rss - before < 10e6  # The messages come to 40 MB.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"m": M.T}, r"line 3: data variable 'm'.*\(3, 2\).*\(2, 3\).*transposed"),
        ({"m": M.ravel()}, r"must have shape \(3, 2\)"),
        ({"m": [[1, 2], [3]]}, "rectangular"),
        ({"m": M + 1j}, "real numbers"),
        ({"N": 2.5}, "integers, but holds 2.5"),
        ({"N": "3"}, "real numbers"),
        ({"N": None}, "real numbers"),
        ({"nothing": [1.0]}, r"must have shape \(0, 3\)"),
        ({"a": np.full((2, 3, 2), -200)}, "greater than or equal to -100.*mine.stan, line 4"),
    ],
)
def test_bad_data_is_named(write, change, message):
    with pytest.raises(StanError, match=message):
        write(SHAPES).bind(DATA | change)


def test_missing_data_is_named_with_a_likely_typo(write):
    given = {("M" if name == "m" else name): value for name, value in DATA.items()}
    with pytest.raises(
        StanError, match=r"'m' \(matrix\[N, K\] in mine.stan, line 3; 'M' was given"
    ):
        write(SHAPES).bind(given)


def test_sizes_may_call_functions_and_values_may_be_infinite(write):
    program = write(
        "functions { int twice(int n) { return 2 * n; } }"
        "data { array[2] int n; matrix[twice(n[1]), sum(n)] m; }"
        "parameters { real x; } generated quantities { matrix[2, 3] echo = m; }"
    )
    m = np.array([[np.nan, np.inf, -np.inf], [1e-300, 0.1, 3]])
    bound = program.bind({"n": [1, 2], "m": m})
    np.testing.assert_array_equal(bound.constrain(np.zeros(1), everything=True)["echo"], m)
    with pytest.raises(StanError, match="transposed"):
        program.bind({"n": [1, 2], "m": m.T})


EXPRESSIONS = st.recursive(
    st.sampled_from(["N", "2", "7"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "==", "!="]), inner)
        | st.builds("({}) {} 3".format, inner, st.sampled_from(["%/%", "%"]))
    ),
    max_leaves=6,
)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(EXPRESSIONS, min_size=10, max_size=10))
def test_size_arithmetic_is_stans(tmp_path_factory, sizes):
    path = tmp_path_factory.mktemp("sizes") / "n.stan"
    path.write_text("data { int N; }")
    source, values = Program.from_file(path).code, {"N": np.array(5)}
    sizes = [*sizes, "N * (N - 2) %/% 2"]
    ours = tuple(data._evaluate(size, values) for size in sizes)
    assert ours == data._ask_stan(source, sizes, values, False)


def test_errors_point_through_includes(write):
    write("real f(real x) {\n  return x;\n}", "good.stan")
    write("// helper\nreal f(real x) {\n  return y;\n}", "bad.stan")
    text = "functions {\n#include %s\n}\n// #include absent.stan\nparameters { real x }"
    with pytest.raises(StanError, match=r"(?s)Syntax error in mine.stan, line 5.*real x }"):
        write(text % '"good.stan"').bind({})
    with pytest.raises(StanError, match=r'(?s)bad.stan, line 3.*"y" not in scope'):
        write(text.replace("x }", "x; }") % "bad.stan").bind({})
    with pytest.raises(StanError, match=r"line 2: cannot find the included file 'absent.stan'"):
        write(text % "absent.stan")
    with pytest.raises(StanError, match="includes itself"):
        write(text % "mine.stan")


def test_reparameterised_program_keeps_its_density_and_lines(write):
    program = write("parameters { real a, b; }\nmodel {\n  a ~ normal(0, b);\n}")
    changed = program.reparameterise(
        drop=["a"],
        parameters="real z;",
        transformed="real a = twice(z);",
        model="target += 3 * z;",
        functions="real twice(real z) {\n  return 2 * z;\n}",
    )
    assert changed.parameter_names == ("b", "z")
    expected = program.bind({}).log_density(np.array([1.0, 2.0])) + 1.5
    assert changed.bind({}).log_density(np.array([2.0, 0.5])) == pytest.approx(expected)
    assert "mine.stan, line 3" in changed.bind({}).explain(np.array([-1.0, 0.0]))
    with pytest.raises(StanError, match=r"mine.stan, line 3"):
        program.reparameterise(drop=["a"], parameters="real z;\nreal w;").bind({})
    with pytest.raises(StanError, match=r"no parameter 'c'. It declares a, b"):
        program.reparameterise(drop=["c"])


def test_builds_are_cached_by_source_and_only_on_success(write, tmp_path, monkeypatch):
    monkeypatch.setenv("STANCORR_CACHE", str(tmp_path / "cache"))
    first, second = write("model {}").code, write("model { }").code

    def fail(_):
        raise RuntimeError("no compiler")

    with pytest.raises(RuntimeError, match="no compiler"):
        backends.cached_build(first, "v1", fail)
    built = backends.cached_build(first, "v1", lambda file: file)
    assert built.read_text() == "model {}"
    assert backends.cached_build(first, "v1", fail) == built
    assert backends.cached_build(first, "v2", lambda file: file) != built
    assert backends.cached_build(second, "v1", lambda file: file) != built


def test_unknown_files_and_backends_are_named(write):
    with pytest.raises(FileNotFoundError, match=r"absent\.stan"):
        stan_path("absent.stan")
    with pytest.raises(FileNotFoundError, match=r"absent\.stan"):
        Program.from_file("absent.stan")
    with pytest.raises(ValueError, match="backend must be one of"):
        write(SHAPES).bind(DATA, "jax")
