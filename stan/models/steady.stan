// The model of corr="steady". Copy this file, edit it, and pass it as `stan_file`.
//
// A correlation matrix is the square of its symmetric root, whose rows are unit vectors. An
// *estimate* is the root of one cell's scatter matrix, or its slope along a regressor. It arrives
// as R coordinates along `axes`, followed by the channels' log sds. Keep the parameters below, and
// add your own after them.
data {
  int<lower=1> D, E, P, R, C;     // channels, the root's columns, pairs, axes, and R + D
  int<lower=0> J, F, S, Q, G;     // estimates; columns, subjects, their columns; rows reported
  matrix[J, C] estimate;
  vector<lower=0>[J] count;       // how precise each estimate is, against the others
  row_vector<lower=0>[C] error;   // the standard error at a count of 1, from the jackknife
  matrix[J, F + S * Q] design;
  matrix[G, F + S * Q] reported;  // the rows of the design at which the fit reports
  row_vector[D * E] centre;       // the root at coordinates of zero, row by row
  matrix[R, D * E] axes;
  row_vector[D] sd_unit;          // of the log sds
  array[P] int<lower=1> a, b;     // each pair's channels
  real<lower=0> weight;           // 0 for the prior alone
}
parameters {
  matrix[C, F] effect;
  matrix[C, S * Q] own_raw;
  matrix<lower=0>[C, Q] level;    // the sd between subjects
  vector<lower=0>[Q] typical_level;
  real<lower=0> level_spread;
}
transformed parameters {
  matrix[C, F + S * Q] terms;
  terms[:, 1:F] = effect;
  for (j in 1:(S * Q)) terms[:, F + j] = level[:, 1 + (j - 1) % Q] .* own_raw[:, j];
}
model {
  to_vector(effect) ~ std_normal();  // wide: the estimates' typical size is 1/8
  to_vector(own_raw) ~ std_normal();
  typical_level ~ lognormal(log(0.03), 1.5);
  level_spread ~ lognormal(log(1.2), 0.3);
  for (q in 1:Q) level[:, q] ~ lognormal(log(typical_level[q]), level_spread);

  matrix[J, C] residual = (estimate - design * terms') ./ (inv_sqrt(count) * error);
  target += -0.5 * weight * dot_self(to_vector(residual));
}
generated quantities {
  // A rhythm's root is complex: its imaginary part follows the real one, and E is 2 D.
  matrix[G, P] corr, imag = rep_matrix(0, G, P);
  matrix[G, D] sigma = exp(diag_post_multiply(reported * terms[(R + 1):]', sd_unit));
  for (g in 1:G) {
    matrix[E, D] root = to_matrix(centre + reported[g] * terms[1:R]' * axes, E, D);
    root = diag_post_multiply(root, inv_sqrt(columns_dot_self(root)));
    corr[g] = columns_dot_product(root[:, a], root[:, b]);
    if (E > D) {
      imag[g] = columns_dot_product(root[(D + 1):, a], root[1:D, b])
                - columns_dot_product(root[1:D, a], root[(D + 1):, b]);
    }
  }
}
