// Statements for a model block: the shared prior on mu, tau, l and their hyperparameters.
vector[3] amplitude = exp(log_amplitude);
vector[3] length_scale = exp(log_length);

// Hyperpriors, as densities of the logarithms.
target += normal_lpdf(log_length | length_location, length_spread);
for (p in 1:3) {
  if (gamma_shape[p] > 0) {
    target += -2 * gamma_shape[p] * log_amplitude[p] - gamma_scale[p] / square(amplitude[p]);
  } else {
    target += normal_lpdf(log_amplitude[p] | amplitude_location[p], amplitude_spread[p]);
  }
}

// Gaussian processes. The prior mean of L is the identity.
if (D_mu > 0) {
  target += process_lpdf(mu | amplitude[1], length_scale[1], level[1], free[1], order[1], span,
                              span_at, reach[1], power[1], nugget[1]);
}
if (D_tau > 0) {
  target += process_lpdf(tau | amplitude[2], length_scale[2], level[2], free[2], order[2], span,
                               span_at, reach[2], power[2], nugget[2]);
}
target += process_lpdf(less_identity(l, diag_at) | amplitude[3], length_scale[3], level[3],
                       free[3], order[3], span, span_at, reach[3], power[3], nugget[3]);
target += -rough_rows_log_normaliser(row_free, amplitude[3], length_scale[3], order[3], span,
                                     span_at, power[3]);
