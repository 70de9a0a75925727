"""Edit static.stan: a Student-t likelihood, so that a few wild rows do not decide a correlation."""

from pathlib import Path

import numpy as np

import stancorr as sc

LIKELIHOOD = """\
// Likelihood: multivariate Student-t
  matrix[D, N] residual = scale_rows(inv(scale), y' - rep_matrix(mu, N));
  row_vector[N] distance = columns_dot_self(mdivide_left_tri_low(factor, residual[order]));
  target += N * (lgamma(0.5 * (nu + D)) - lgamma(0.5 * nu) - 0.5 * D * log(nu));
  target += -N * sum(log_abs_diagonal(factor)) - 0.5 * (nu + D) * sum(log1p(distance / nu));
  nu ~ gamma(2, 0.1);

  """


def write_program(path: Path) -> None:
    """The three changes that you would make in an editor."""
    text = sc.stan_path("static.stan").read_text()
    text = text.replace("int<lower=2> D;", "int<lower=2> D;\n  matrix[N, D] y;")
    text = text.replace("matrix[D, D] Q;", "matrix[D, D] Q;\n  real<lower=1> nu;")
    start, end = text.index("// Likelihood"), text.index("// The frame is")
    path.write_text(text[:start] + LIKELIHOOD + text[end:])


def main(draws: int = 1000, cores: int | None = None) -> tuple[sc.Fit, sc.Fit, bool]:
    rng = np.random.default_rng(1)
    y = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 200)
    y[:6] = rng.normal(0, 6, (6, 1)) * [1, -1]

    path = Path("output", "static_student.stan")
    path.parent.mkdir(exist_ok=True)
    write_program(path)
    model = sc.StaticModel(y, stan_file=path)
    normal = sc.StaticModel(y).sample(seed=1, draws=draws, cores=cores)
    student = model.sample(seed=1, draws=draws, cores=cores)
    print("The correlation is 0.7, apart from 6 rows in 200.")
    print(f"\nNormal:\n{normal.correlation().round(2)}")
    print(f"\nStudent-t, from {path}:\n{student.correlation().round(2)}")
    print(f"\nIts degrees of freedom:\n{student.summary('nu').round(2)}\n")

    check = sc.agreement(student, model.sample_nuts(seed=1, draws=draws, cores=cores))
    print(check)
    return normal, student, check.passed


if __name__ == "__main__":
    main()
