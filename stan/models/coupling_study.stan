// The model of StudyModel with `frequencies`. Copy this file, edit it, and pass it as `stan_file`.
//
// It is coupling.stan with the regression of study.stan in front. Those two explain the names.
functions {
#include lib/curves.stan
#include lib/rows.stan
#include lib/complex_rows.stan
#include lib/likelihood.stan
#include lib/trials.stan
}
data {
  int<lower=1> M, N, D, P, K;      // trials, times, channels, twice the pairs, basis functions
  int<lower=0> C, F, S, Q, J, G;   // cells; columns, subjects, their columns; noises; rows reported
  vector[N] t;
  array[M] matrix[N, 2 * D] y, seen;
  array[C + 1] int start;          // each cell's first trial
  matrix[C, F + S * Q] design;
  matrix[G, F + S * Q] reported;   // the rows of the design at which the fit reports curves
  matrix[N, K] basis;
  vector[K] frequency;
  array[D] int first;              // see lib/complex_rows.stan
  vector[2] inferred;              // the second is 0 if the sd is plugged in
  matrix[K, D + P] noise_sd;       // slow noise that the trials share by chance
  matrix[C, J] noise_design;
  vector<lower=0>[C] weight;       // share of the fast noise that is independent
}
parameters {
  // Rows of the steady factor. The sampler keeps each on its unit sphere, so add no Jacobian.
  vector[D + P] steady;
  // Scales, for each of the population's columns and then each of the subjects'.
  vector<lower=0>[F + Q] sd_amplitude, sd_length;
  vector<lower=0>[F + Q] typical_amplitude, typical_length;
  vector<lower=0>[F + Q - 1] typical_level;  // the intercept's level is `steady`
  real<lower=0> amplitude_spread, length_spread, level_spread;
  array[F + Q] vector<lower=0>[P] amplitude, length_scale;
  array[F + Q - 1] vector<lower=0>[P] level;
  // An episode happens at one time in all cells, and its height follows the regression.
  matrix<lower=0>[4, P] episode_size;
  matrix<lower=0>[4, P %/% 2] width;
  matrix[4, P %/% 2] place, softness;
  array[F] matrix[4, P] height_raw;
  array[F + S * Q] matrix[K, D] sd_raw;
  array[F + S * Q] matrix[K, P] change_raw;
  array[J] matrix[K, D + P] noise_raw;
}
transformed parameters {
  array[F + S * Q] matrix[K, D] sd_curves;
  array[F + S * Q] matrix[K, P] curves;
  for (j in 1:(F + S * Q)) {
    int c = j <= F ? j : F + 1 + (j - F - 1) % Q;
    sd_curves[j] = smooth(sd_raw[j], frequency, 1, sd_amplitude[c], sd_length[c]);
    curves[j] = smooth_each(change_raw[j], frequency, c > 1 ? level[c - 1] : rep_vector(0, P),
                            amplitude[c], length_scale[c]);
    if (j <= F) {
      curves[j] += episodes(t, basis, frequency, episode_size .* height_raw[j], twice(place),
                            twice(width), twice(softness));
    }
  }
  curves[1, 1] += row_coordinates(steady, first)';
}
model {
  steady ~ open_rows(first, 1.5, 0.01);
  sd_amplitude ~ lognormal(log(0.2), 1.5);
  append_row(sd_length, typical_length) ~ lognormal(log(0.2), 1);
  typical_amplitude ~ lognormal(log(0.05), 1.3);
  typical_level ~ lognormal(log(0.05), 1.5);
  amplitude_spread ~ lognormal(log(1.1), 0.15);  // wide, so that no pair ties another down
  level_spread ~ lognormal(log(0.6), 0.7);
  length_spread ~ lognormal(log(0.3), 0.7);
  for (c in 1:(F + Q)) {
    amplitude[c] ~ lognormal(log(typical_amplitude[c]), amplitude_spread);
    length_scale[c] ~ lognormal(log(typical_length[c]), length_spread);
    if (c > 1) level[c - 1] ~ lognormal(log(typical_level[c - 1]), level_spread);
  }
  to_vector(episode_size) ~ lognormal(log(0.02), 2);  // most episodes are too small to see
  to_vector(width) ~ lognormal(log(0.12), 0.8);
  append_row(to_vector(place), to_vector(softness)) ~ normal(0, 1.6);
  for (f in 1:F) to_vector(height_raw[f]) ~ std_normal();
  for (j in 1:(F + S * Q)) to_vector(append_col(sd_raw[j], change_raw[j])) ~ std_normal();
  for (j in 1:J) to_vector(noise_raw[j]) ~ std_normal();

  for (c in 1:C) {
    int a = start[c], b = start[c + 1] - 1;
    matrix[K, D + P] noise = noise_sd .* combine(noise_design[c], noise_raw);
    matrix[N, 2 * D] log_sd
        = twice(inferred[2] * (basis * (combine(design[c], sd_curves) + noise[:, 1:D])));
    matrix[N, 3 * D + 2 * P] L
        = real_factor(basis * (combine(design[c], curves) + noise[:, (D + 1):]), first);
    target += weight[c] * dynamic_normal_lpdf(y[a:b] | seen[a:b], rep_matrix(0, N, 2 * D), log_sd,
                                              L, real_first(first));
  }
}
generated quantities {
  // What the fit reports, with a row for each time point.
  array[G] matrix[N, P %/% 2] corr, imag;
  array[G] matrix[N, D] sigma;
  for (g in 1:G) {
    matrix[N, P] coordinates = basis * combine(reported[g], curves);
    corr[g] = coherency(coordinates, first, 1);
    imag[g] = coherency(coordinates, first, 2);
    sigma[g] = exp(basis * combine(reported[g], sd_curves));
  }
}
