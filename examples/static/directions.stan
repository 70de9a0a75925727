// Directions in space that scatter about one mean direction, apart from a share that is uniform.
data {
  int<lower=1> N;
  matrix[N, 3] y;  // unit rows
}
parameters {
  vector[3] mu;  // on the sphere; with no statement about it, its prior is uniform there
  real<lower=0> kappa;
  real<lower=0, upper=1> stray;
}
model {
  kappa ~ lognormal(2, 1.5);
  stray ~ beta(1, 4);
  // The von Mises-Fisher density, relative to the uniform one
  vector[N] log_ratio = kappa * (y * mu - 1) + log(2 * kappa) - log1m_exp(-2 * kappa);
  target += N * log(stray) + sum(log1p_exp(log_ratio - logit(stray)));
}
generated quantities {
  real latitude = asin(mu[3]) * 180 / pi();
  real longitude = atan2(mu[2], mu[1]) * 180 / pi();
}
