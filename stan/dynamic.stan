// The model of prior="shared". Copy this file, edit it, and pass it as `stan_file`.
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
  // The priors. To change them, paste the included file in here.
#include lib/dynamic_priors.stan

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
  target += weight * (-0.5 * sum(distance) - log_det);
}
