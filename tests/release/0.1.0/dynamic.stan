// The dynamic correlation model. Copy this file, edit it, and pass it as `stan_file`.
//
//   y[n] ~ normal(mu[n], diag(exp(tau[n])) * L[n] * L[n]' * diag(exp(tau[n])))
//
// The sampler keeps each row of L[n] on its unit sphere, so the model block is a density against
// surface measure and needs no Jacobian. Keep the five parameters below as they are; add your own
// after them.
functions {
#include lib/gp.stan
#include lib/likelihood.stan
}
data {
#include lib/dynamic_data.stan
  real pull;
}
transformed data {
#include lib/dynamic_transformed_data.stan
}
parameters {
  array[D_mu] vector[N] mu;    // mean of each channel
  array[D_tau] vector[N] tau;  // log sd of each channel
  array[E] vector[N] l;        // entries of L, row by row
  vector[3] log_amplitude;     // of the three processes above
  vector[3] log_length;
}
model {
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

  // Each observation's squared Mahalanobis distance, and the sum of their half log determinants.
  // A diagonal entry of L that is not positive makes the latter NaN, which rejects the point.
  vector[K] complete = squared_distances(y, load, at, mu, tau, l, first, diag_at);
  vector[K + J] distance;
  real log_det = dot_product(count, half_log_det(tau, l, diag_at));
  if (J > 0) {
    array[2] vector[J] part = partial_terms(y_partial, seen, at_partial, mu, tau, l, first, diag_at);
    distance = append_row(complete, part[1]);
    log_det += sum(part[2]);
  } else {
    distance = complete;
  }

  // The likelihood. dynamic_student.stan shows how to change it.
  target += weight * (-sum(sqrt(distance / pull)) - log_det);
}
