// No episodes: each pair's curve is a steady level plus smooth change.
// It is models/dynamic.stan, with the changes that are marked EDIT.
functions {
#include lib/curves.stan
#include lib/rows.stan
#include lib/likelihood.stan
#include lib/trials.stan
}
data {
  int<lower=1> M, N, D, P, K;     // trials, times, channels, pairs, basis functions
  vector[N] t;
  array[M] matrix[N, D] y, seen;  // seen is 0 where a value is missing
  matrix[N, D] evoked;            // the trials' average, where it is too fast for the basis
  matrix[N, K] basis;
  vector[K] frequency;
  array[D] int first;             // each row's first column: all 1, unless there is a band
  vector[2] inferred;             // 0 where the mean, or the sd, is plugged in
  matrix[K, 2 * D + P] noise_sd;  // slow noise that the trials share by chance
  real<lower=0> weight;           // share of the fast noise that is independent
}
parameters {
  // Rows of the steady factor. The sampler keeps each on its unit sphere, so add no Jacobian.
  vector[D + P] steady;
  real<lower=0> mean_amplitude, mean_length, sd_amplitude, sd_length;
  real<lower=0> typical_amplitude, amplitude_spread, typical_length, length_spread;
  vector<lower=0>[P] amplitude, length_scale;
  // EDIT: episode_size, width, height_raw, place and softness are gone, with their priors.
  matrix[K, D] mean_raw, sd_raw;
  matrix[K, P] change_raw;
  matrix[K, 2 * D + P] noise_raw;
}
transformed parameters {
  matrix[K, D] mean_curves = smooth(mean_raw, frequency, 1, mean_amplitude, mean_length);
  matrix[K, D] sd_curves = smooth(sd_raw, frequency, 1, sd_amplitude, sd_length);
  matrix[K, P] curves = smooth_each(change_raw, frequency, rep_vector(0, P), amplitude, length_scale);
  curves[1] += row_coordinates(steady, first)';
}
model {
  steady ~ open_rows(first, 1.5, 0.01);
  [mean_amplitude, sd_amplitude] ~ lognormal(log(0.2), 1.5);
  [mean_length, sd_length, typical_length] ~ lognormal(log(0.2), 1);
  typical_amplitude ~ lognormal(log(0.05), 1.3);
  amplitude_spread ~ lognormal(log(1.1), 0.15);  // wide, so that no pair ties another down
  length_spread ~ lognormal(log(0.3), 0.7);
  amplitude ~ lognormal(log(typical_amplitude), amplitude_spread);
  length_scale ~ lognormal(log(typical_length), length_spread);
  to_vector(append_col(append_col(mean_raw, sd_raw), append_col(change_raw, noise_raw))) ~ std_normal();

  // The trials at hand follow the population's curves, plus slow noise.
  matrix[K, 2 * D + P] noise = noise_sd .* noise_raw;
  matrix[N, D] centre = evoked + inferred[1] * (basis * (mean_curves + noise[:, 1:D]));
  matrix[N, D] log_sd = inferred[2] * (basis * (sd_curves + noise[:, (D + 1):(2 * D)]));
  matrix[N, D + P] L = unit_rows(basis * (curves + noise[:, (2 * D + 1):]), first);
  target += weight * dynamic_normal_lpdf(y | seen, centre, log_sd, L, first);
}
generated quantities {
  // What the fit reports, with a row for each time point.
  matrix[N, P] corr = row_correlations(unit_rows(basis * curves, first), first);
  matrix[N, D] mu = evoked + basis * mean_curves, sigma = exp(basis * sd_curves);
}
