// What Process(per_row=True) puts in the place of dynamic_priors.stan. It also lengthens
// log_amplitude and log_length, whose third entry becomes one for each row that can move.
vector[rows(log_amplitude)] amplitude = exp(log_amplitude);
vector[rows(log_length)] length_scale = exp(log_length);

// Hyperpriors, as densities of the logarithms.
for (p in 1:rows(log_amplitude)) {
  target += normal_lpdf(log_length[p] | length_location[min(p, 3)], length_spread[min(p, 3)]);
  if (gamma_shape[min(p, 3)] > 0) {
    target += -2 * gamma_shape[min(p, 3)] * log_amplitude[p]
              - gamma_scale[min(p, 3)] / square(amplitude[p]);
  } else {
    target += normal_lpdf(log_amplitude[p] | amplitude_location[min(p, 3)],
                                             amplitude_spread[min(p, 3)]);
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
target += own_rows_lpdf(less_identity(l, diag_at) | amplitude[3:], length_scale[3:], level[3],
                        free[3] < E, row_free, diag_at, order[3], span, span_at);
