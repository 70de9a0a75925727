// Many channels: a full steady matrix, and K patterns of change. Copy this file, edit it, and pass
// it as `stan_file` with `rank=K`. With S(t) = diag(scale .* exp(log_sd(t))),
//
//   y(t) ~ normal(0, S(t) L (I + V diag(exp(curve(t)) - 1) V') L' S(t)).
//
// The fit reports steady, loading, curve and channel_sd, and computes every correlation from them.
//
// y holds residuals: the recording less its mean, over each channel's sd. To model the mean here,
// pass `mean=0`. You may also declare these data, to match a row of y with the recording:
//   array[R] int trial, time;   // counting from 1
//   matrix[R, D] recorded;      // the recording's own values, and 0 where they are missing
functions {
#include lib/low_rank.stan
}
data {
  int<lower=2> D;                           // channels
  int<lower=1, upper=D - 1> K;              // patterns
  int<lower=1> N, C, P, R;                  // time steps, cells, effects, observations
  matrix[C, P] X;                           // the design; a single 1 without a formula
  matrix[R, D] y;                           // standardised residuals
  matrix[R, D] seen;                        // 0 where y is missing, else 1
  array[R] int<lower=1, upper=C * N> at;    // N * (cell - 1) + step
  real<lower=0> weight;                     // below 1 for dependent noise
  int<lower=0, upper=1> student_t, sd_changes;
}
transformed data {
  matrix[N, N] basis = cosine_basis(N);
  vector[R] n_seen = seen * rep_vector(1, D);
}
parameters {
  cholesky_factor_corr[D] L;                // steady correlations: each row lies on a sphere
  array[K] unit_vector[D] direction;        // the patterns, before they are made orthogonal
  vector<lower=0>[D] scale, ridge;
  matrix[P * N, K] z_curve;                 // standardised coefficients of the cosines
  matrix[P * N, D] z_sd;
  // Of each pattern's curve, then the log sd that all channels share, then each channel's own.
  vector<lower=0>[K + 2] amplitude, length_scale, effect_amplitude;
  real<lower=2> nu;                         // used only if student_t
}
transformed parameters {
  matrix[D, K] V = orthonormal_columns(direction);
  matrix[P * N, K + 2] spread = matern32_spread(N, P, amplitude, length_scale, effect_amplitude);
  matrix[C * N, K] curve = cell_curves(X, basis, spread[:, 1:K] .* z_curve);
  matrix[C * N, D] log_sd = sd_changes
      * cell_curves(X, basis, common_and_own(z_sd, spread[:, K + 1], spread[:, K + 2]));
}
model {
  // Together these make each steady correlation uniform, and each scale a half Student-t.
  ridge ~ gamma(0.5, 0.25);
  L ~ scaled_inv_wishart(scale, D + 1, ridge);

  amplitude ~ lognormal(log(0.2), 1.5);     // small values switch a surplus pattern off
  effect_amplitude ~ lognormal(log(0.2), 1.5);
  length_scale ~ lognormal(log(0.2), 1);    // as a share of the recording's duration
  to_vector(z_curve) ~ std_normal();
  to_vector(z_sd) ~ std_normal();
  nu ~ gamma(2, 0.1);

  // Each observation's squared Mahalanobis distance, and its half log determinant.
  array[2] vector[R] terms
      = low_rank_terms(y, seen, diag_pre_multiply(scale, L), V, curve[at], log_sd[at]);
  target += -weight * sum(terms[2]);
  if (student_t) {
    target += weight * student_t_terms(terms[1], n_seen, nu);
  } else {
    target += -weight * 0.5 * sum(terms[1]);
  }
}
generated quantities {
  matrix[D, D] steady = multiply_lower_tri_self_transpose(L);
  matrix[K, D] loading = (L * V)';
  matrix[C * N, D] channel_sd = (student_t ? sqrt(nu / (nu - 2)) : 1.0)
      * diag_post_multiply(exp(log_sd) .* sqrt(1 + expm1(curve) * square(loading)), scale);
}
