// dynamic.stan with a multivariate Student-t likelihood, for artefacts and financial returns.
// It differs in three places: the parameter nu, the last lines of the model block, and the
// generated quantity.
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
  array[D_tau] vector[N] tau;  // log scale of each channel
  array[E] vector[N] l;        // entries of L, row by row
  vector[3] log_amplitude;     // of the three processes above
  vector[3] log_length;
  real<lower=2> nu;            // degrees of freedom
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

  // The likelihood. tally[d] counts the observations that have d channels.
  target += gamma_lpdf(nu | 2, 0.1);
  if (sd_known) {
    // The scale that gives the plugged-in sd.
    distance *= nu / (nu - 2);
    log_det += 0.5 * sum(n_seen) * log1m(2 / nu);
  }
  target += weight * (-0.5 * dot_product(nu + n_seen, log1p(distance / nu)) - log_det);
  for (d in 1:D) {
    target += weight * tally[d] * (lgamma(0.5 * (nu + d)) - lgamma(0.5 * nu) - 0.5 * d * log(nu));
  }
}
generated quantities {
  // The reported sd is exp(tau) times this.
  real sd_over_scale = sqrt(nu / (nu - 2));
}
