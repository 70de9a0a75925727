// One covariance matrix for all observations: y[n] ~ normal(mu, Sigma), where
// Sigma[order, order] = diag(sigma[order]) * L * L' * diag(sigma[order]).
//
// StaticModel keeps the rows of Q's lower triangle on unit spheres, so the density of Q is written
// against surface measure. To change the model, copy this file and pass it as stan_file=. It may
// declare `matrix[N, D] y;` as data. New parameters and generated quantities reach the result.
functions {
  #include lib/sphere_priors.stan
  #include lib/factor_priors.stan
  #include lib/known_zeros.stan
}
data {
  int<lower=0> N;
  int<lower=2> D;
  // L is the Cholesky factor for the channels in this order: backwards for the inverse-Wishart.
  array[D] int order;
  // 1 where entry (i, j) of L * L', below the diagonal, is known to be zero. So is that of Q.
  array[D, D] int<lower=0, upper=1> is_zero;
  int<lower=0> n_zeros;
  // Where each other pair's correlation lies in to_vector(L * L')
  array[(D * (D - 1)) %/% 2 - n_zeros] int pair_index;

  // Sufficient statistics: root * root' is the scatter matrix about centre, which is the known
  // mean or else the sample mean. scale is each channel's rough size.
  vector[D] centre;
  matrix[D, D] scatter_root;
  vector[D] scale;

  // 0 known, 1 flat, 2 normal
  int<lower=0, upper=2> mean_prior;
  vector[D] mean_location;
  matrix[D, D] mean_root;

  // 0 fixed at scale, 1 log-normal, 2 part of the prior on L
  int<lower=0, upper=2> sd_prior;
  vector[D] log_sd_location;
  matrix[D, D] log_sd_root;

  // 0 row by row, 1 LKJ, 2 marginally uniform, 3 von Mises-Fisher, 4 inverse-Wishart, 5 Wishart
  int<lower=0, upper=5> prior;
  real prior_number;
  matrix[D, D] prior_matrix;

  // 0 none, 1 squared Dirichlet, 2 the same with poles, 3 von Mises-Fisher, 4 Bingham, 5 Kent,
  // 6 unit-vector Gaussian. Row i uses the first i entries of its vector and matrix.
  array[D] int<lower=0, upper=6> row_prior;
  vector[D] row_number;
  array[D] vector[D] row_values;
  int<lower=0> n_matrices;
  array[n_matrices] matrix[D, D] row_matrix;

  // 1 if the prior is on the covariance's rows, whose spheres have radius sigma[i]
  int<lower=0, upper=1> covariance_rows;

  // A rough guess of diag(sigma ./ scale) * L. With `framed`, Q is a factor relative to that guess,
  // so that strong correlations do not slow the sampler. It has no effect on the posterior.
  int<lower=0, upper=1> framed;
  matrix[D, D] frame;
}
transformed data {
  array[D] int place = sort_indices_asc(order);
  matrix[D, D] scaled_root = scale_rows(inv(scale[order]), scatter_root[order]);
}
parameters {
  matrix[D, D] Q;
  vector[D * (sd_prior != 0)] log_radius;
  vector[D * (mean_prior != 0)] mean_shift;
}
transformed parameters {
  matrix[D, D] L = Q;
  for (i in 2 : D) {
    if (row_prior[i] == 2) {
      L[i, 1 : i] = warp(Q[i, 1 : i]', row_values[i, 1 : i])';
    }
  }
  if (n_zeros > 0 && !framed) {
    L = impose_zeros(Q, frame, is_zero);
    L = scale_rows(inv_sqrt(rows_dot_self(L)), L);
  }
  // log(sigma ./ scale), and the Cholesky factor of the covariance of y ./ scale, both in `order`
  vector[D] log_sd_ratio = rep_vector(0, D);
  matrix[D, D] factor = L;
  if (sd_prior != 0) {
    log_sd_ratio = log_radius;
    factor = scale_rows(exp(log_radius), L);
  }
  if (framed) {
    if (n_zeros > 0) {
      factor = impose_zeros(factor, frame, is_zero);
    } else {
      factor = frame * factor;
    }
    log_sd_ratio = 0.5 * log(rows_dot_self(factor));
    L = scale_rows(exp(-log_sd_ratio), factor);
  }
  vector[D] sigma = scale .* exp(log_sd_ratio[place]);
  vector[D] mu = centre;
  if (mean_prior != 0) {
    mu += scale .* (frame * mean_shift)[place];
  }
}
model {
  // Likelihood
  if (N > 0) {
    target += -N * sum(log_abs_diagonal(factor));
    target += -0.5 * dot_self(to_vector(mdivide_left_tri_low(factor, scaled_root)));
    if (mean_prior != 0) {
      vector[D] miss = (mu - centre) ./ scale;
      target += -0.5 * N * dot_self(mdivide_left_tri_low(factor, miss[order]));
    }
  }

  // The frame is a linear map between two sets of polar coordinates. This is their Jacobian.
  if (n_zeros > 0) {
    target += known_zeros_log_volume(L, Q, is_zero);
  } else if (framed) {
    target += dot_product(linspaced_vector(D, 1, D), log_radius - log_sd_ratio);
  }

  // Priors of the mean and of log(sigma)
  if (mean_prior == 2) {
    mu ~ multi_normal_cholesky(mean_location, mean_root);
  }
  if (sd_prior == 1) {
    log_sd_ratio[place] ~ multi_normal_cholesky(log_sd_location - log(scale), log_sd_root);
  }

  // Prior of the factor
  vector[D] radius = covariance_rows ? sigma : rep_vector(1, D);
  if (prior == 1) {
    L ~ sphere_lkj(prior_number);
  } else if (prior == 2) {
    L ~ marginally_uniform();
  } else if (prior == 3) {
    L ~ von_mises_fisher_factor(scale_rows(radius, prior_matrix));
  } else if (prior == 4) {
    L[order, order] ~ sphere_inv_wishart(sigma, prior_number, prior_matrix);
  } else if (prior == 5) {
    L ~ sphere_wishart(sigma, prior_number, prior_matrix);
  }
  for (i in 2 : D) {
    if (row_prior[i] == 1) {
      L[i, 1 : i]' ~ squared_dirichlet(row_values[i, 1 : i]);
    } else if (row_prior[i] == 2) {
      Q[i, 1 : i]' ~ warped_squared_dirichlet(row_values[i, 1 : i]);
    } else if (row_prior[i] != 0) {
      vector[i] q = radius[i] * L[i, 1 : i]';
      if (row_prior[i] == 3) {
        q ~ von_mises_fisher(row_number[i], row_values[i, 1 : i]);
      } else if (row_prior[i] == 4) {
        q ~ bingham(row_matrix[i, 1 : i, 1 : i]);
      } else if (row_prior[i] == 5) {
        q ~ kent(row_number[i], row_values[i, 2 : i], row_matrix[i, 1 : i, 1 : i]);
      } else {
        q ~ unit_vector_gaussian(row_values[i, 1 : i], row_matrix[i, 1 : i, 1 : i]);
      }
    }
    // On a sphere of unknown radius, the row's normaliser is no longer a constant.
    if (covariance_rows && sd_prior == 1 && row_number[i] > 0) {
      target += -von_mises_fisher_log_normaliser(row_number[i] * sigma[i], i);
    }
  }
}
generated quantities {
  vector[size(pair_index)] corr = to_vector(tcrossprod(L))[pair_index];
}
