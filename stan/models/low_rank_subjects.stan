// Many channels in many subjects. Copy this file, edit it, and pass it as `stan_file` with `rank=K`.
//
// It is low_rank.stan with a steady matrix for each subject, and a regression over subjects in front
// of the curves. A *term* is a set of curves: the first P belong to the population, and then each
// subject has Q. The channels share one curve of log sd, and have none of their own.
//
// y holds residuals, as in low_rank.stan, which lists the further data that you may declare.
functions {
#include lib/low_rank.stan
}
data {
  int<lower=2> D;                           // channels
  int<lower=1, upper=D - 1> K;              // patterns
  int<lower=1> N, C, P, R;                  // time steps, cells, effects, observations
  int<lower=1> S, Q, G;                     // subjects, their effects, rows reported
  int<lower=1, upper=P> between;            // the first effects, which no subject varies in
  matrix[C, P + S * Q] X;
  matrix[G, P + S * Q] reported;            // the rows of the design at which curves are reported
  matrix[R, D] y;                           // residuals, standardised within each subject
  matrix[R, D] seen;                        // 0 where y is missing, else 1
  array[R] int<lower=1, upper=C * N> at;    // N * (cell - 1) + step
  array[S + 1] int start;                   // each subject's first row
  matrix[D, D] pooled;                      // Cholesky factor of all rows' correlations
  real<lower=0> weight;                     // below 1 for dependent noise
  int<lower=0, upper=1> student_t, sd_changes;
}
transformed data {
  matrix[N, N] basis = cosine_basis(N);
  vector[R] n_seen = seen * rep_vector(1, D);
}
parameters {
  array[S] cholesky_factor_corr[D] L;       // steady correlations: each row lies on a sphere
  array[S] vector<lower=0>[D] scale, ridge;
  matrix[D, K] z_pattern;                   // the patterns that the subjects share
  array[S] matrix[D, K] z_deviation;        // and how each subject's depart from them
  real<lower=0> pattern_sd;
  // A column for each pattern's curve, and a last one for the log sd.
  matrix[(P + S * Q) * N, K + 1] z_curve;
  vector<lower=0>[K + 1] amplitude, length_scale, effect_amplitude, subject_length;
  array[Q] vector<lower=0>[K + 1] subject_amplitude;
  real<lower=2> nu;                         // used only if student_t
}
transformed parameters {
  array[S] matrix[D, K] V;
  for (s in 1:S) {
    matrix[D, K] shared = mdivide_left_tri_low(diag_pre_multiply(scale[s], L[s]), pooled * z_pattern);
    array[K] vector[D] direction;
    for (j in 1:K) direction[j] = shared[:, j] + pattern_sd * z_deviation[s, :, j];
    V[s] = orthonormal_columns(direction);
  }
  matrix[(P + S * Q) * N, K + 1] spread;
  spread[1:(P * N)] = matern32_spread(N, P, amplitude, length_scale, effect_amplitude);
  // What is constant within a subject is the job of that subject's steady matrix.
  for (p in 1:between) spread[(p - 1) * N + 1] = rep_row_vector(0, K + 1);
  for (q in 1:Q) {
    matrix[2 * N, K + 1] both
        = matern32_spread(N, 2, subject_amplitude[q], subject_length, subject_amplitude[q]);
    for (s in 1:S) {
      int before = (P + (s - 1) * Q + q - 1) * N;
      spread[(before + 1):(before + N)] = q == 1 ? both[1:N] : both[(N + 1):(2 * N)];
    }
  }
}
model {
  to_vector(z_pattern) ~ std_normal();
  pattern_sd ~ lognormal(log(0.5), 1);
  amplitude ~ lognormal(log(0.2), 1.5);     // small values switch a surplus pattern off
  effect_amplitude ~ lognormal(log(0.2), 1.5);
  for (q in 1:Q) subject_amplitude[q] ~ lognormal(log(0.2), 1.5);
  length_scale ~ lognormal(log(0.2), 1);    // as a share of the recording's duration
  subject_length ~ lognormal(log(0.2), 1);
  to_vector(z_curve) ~ std_normal();
  nu ~ gamma(2, 0.1);

  matrix[C * N, K + 1] all_curves = cell_curves(X, basis, spread .* z_curve);
  for (s in 1:S) {
    ridge[s] ~ gamma(0.5, 0.25);
    L[s] ~ scaled_inv_wishart(scale[s], D + 1, ridge[s]);
    to_vector(z_deviation[s]) ~ std_normal();

    int a = start[s], b = start[s + 1] - 1;
    if (a <= b) {
      matrix[b - a + 1, K + 1] own = all_curves[at[a:b]];
      array[2] vector[b - a + 1] terms
          = low_rank_terms(y[a:b], seen[a:b], diag_pre_multiply(scale[s], L[s]), V[s], own[:, 1:K],
                           rep_matrix(sd_changes * own[:, K + 1], D));
      target += -weight * sum(terms[2]);
      if (student_t) {
        target += weight * student_t_terms(terms[1], n_seen[a:b], nu);
      } else {
        target += -weight * 0.5 * sum(terms[1]);
      }
    }
  }
}
generated quantities {
  // The fit averages the subjects' steady, loading and steady_sd to get the population's.
  array[S] matrix[D, D] steady;
  array[S] matrix[K, D] loading;
  array[S] vector[D] steady_sd;
  for (s in 1:S) {
    steady[s] = multiply_lower_tri_self_transpose(L[s]);
    loading[s] = (L[s] * V[s])';
    steady_sd[s] = (student_t ? sqrt(nu / (nu - 2)) : 1.0) * scale[s];
  }
  matrix[G * N, K] curve = cell_curves(reported, basis, (spread .* z_curve)[:, 1:K]);
  matrix[G * N, 1] common
      = sd_changes * cell_curves(reported, basis, (spread .* z_curve)[:, (K + 1):(K + 1)]);
}
