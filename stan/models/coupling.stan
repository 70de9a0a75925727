// The model of DynamicModel with `frequencies`. Copy this file, edit it, and pass it as `stan_file`.
//
// It is dynamic.stan for complex channels with no mean. Each pair has two curves, side by side: one
// for its coupling at zero lag, and one for the rest. They have episodes at the same times, but of
// their own sizes, so a change of power can move the first and leave the second flat.
functions {
#include lib/curves.stan
#include lib/rows.stan
#include lib/complex_rows.stan
#include lib/likelihood.stan
#include lib/trials.stan
}
data {
  int<lower=1> M, N, D, P, K;  // trials, times, channels, twice the pairs, basis functions
  vector[N] t;
  // Each channel's real part, then its imaginary part. seen is 0 where a value is missing.
  array[M] matrix[N, 2 * D] y, seen;
  matrix[N, K] basis;
  vector[K] frequency;
  array[D] int first;          // see lib/complex_rows.stan
  vector[2] inferred;          // the second is 0 if the sd is plugged in
  matrix[K, D + P] noise_sd;   // slow noise that the trials share by chance
  real<lower=0> weight;        // share of the fast noise that is independent
}
parameters {
  // Rows of the steady factor. The sampler keeps each on its unit sphere, so add no Jacobian.
  vector[D + P] steady;
  real<lower=0> sd_amplitude, sd_length;
  real<lower=0> typical_amplitude, amplitude_spread, typical_length, length_spread;
  vector<lower=0>[P] amplitude, length_scale;
  matrix<lower=0>[4, P] episode_size;
  matrix<lower=0>[4, P %/% 2] width;
  matrix[4, P] height_raw;
  matrix[4, P %/% 2] place, softness;
  matrix[K, D] sd_raw;
  matrix[K, P] change_raw;
  matrix[K, D + P] noise_raw;
}
transformed parameters {
  matrix[K, D] sd_curves = smooth(sd_raw, frequency, 1, sd_amplitude, sd_length);
  matrix[K, P] curves = smooth_each(change_raw, frequency, rep_vector(0, P), amplitude, length_scale)
      + episodes(t, basis, frequency, episode_size .* height_raw, twice(place), twice(width),
                 twice(softness));
  curves[1] += row_coordinates(steady, first)';
}
model {
  steady ~ open_rows(first, 1.5, 0.01);
  sd_amplitude ~ lognormal(log(0.2), 1.5);
  [sd_length, typical_length] ~ lognormal(log(0.2), 1);
  typical_amplitude ~ lognormal(log(0.05), 1.3);
  amplitude_spread ~ lognormal(log(1.1), 0.15);  // wide, so that no pair ties another down
  length_spread ~ lognormal(log(0.3), 0.7);
  amplitude ~ lognormal(log(typical_amplitude), amplitude_spread);
  length_scale ~ lognormal(log(typical_length), length_spread);
  to_vector(episode_size) ~ lognormal(log(0.02), 2);  // most episodes are too small to see
  to_vector(width) ~ lognormal(log(0.12), 0.8);
  append_row(to_vector(place), to_vector(softness)) ~ normal(0, 1.6);
  to_vector(height_raw) ~ std_normal();
  to_vector(append_col(sd_raw, append_col(change_raw, noise_raw))) ~ std_normal();

  // The trials at hand follow the population's curves, plus slow noise.
  matrix[K, D + P] noise = noise_sd .* noise_raw;
  matrix[N, 2 * D] log_sd = twice(inferred[2] * (basis * (sd_curves + noise[:, 1:D])));
  matrix[N, 3 * D + 2 * P] L = real_factor(basis * (curves + noise[:, (D + 1):]), first);
  target += weight * dynamic_normal_lpdf(y | seen, rep_matrix(0, N, 2 * D), log_sd, L,
                                         real_first(first));
}
generated quantities {
  // What the fit reports, with a row for each time point: each coherency's two parts, and the sds.
  matrix[N, P %/% 2] corr = coherency(basis * curves, first, 1);
  matrix[N, P %/% 2] imag = coherency(basis * curves, first, 2);
  matrix[N, D] sigma = exp(basis * sd_curves);
}
