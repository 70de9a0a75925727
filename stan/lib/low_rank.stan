// The parts of models/low_rank.stan and low_rank_subjects.stan. Curves are stacked cell by cell, and
// coefficients effect by effect, N rows each.

/**
 * Column m + 1 is the cosine of m half periods at N even steps. Each has a mean square of 1.
 */
matrix cosine_basis(int N) {
  vector[N] t = (linspaced_vector(N, 1, N) - 0.5) / N;
  matrix[N, N] basis = sqrt(2) * cos(pi() * t * linspaced_row_vector(N, 0, N - 1));
  basis[:, 1] = rep_vector(1, N);
  return basis;
}

/**
 * The prior sd of each cosine's coefficient under a Matern 3/2 spectrum, with a column for each
 * process. The first effect is the intercept. It has no constant, which is the steady matrix's job.
 */
matrix matern32_spread(int N, int P, vector amplitude, vector length_scale,
                       vector effect_amplitude) {
  vector[N] frequency = pi() * linspaced_vector(N, 0, N - 1);
  matrix[N, rows(amplitude)] shape = diag_post_multiply(
      inv(1 + square(frequency * length_scale') / 3), sqrt(4 / sqrt(3) * length_scale));
  matrix[P * N, rows(amplitude)] spread;
  spread[1:N] = diag_post_multiply(shape, amplitude);
  spread[1] = rep_row_vector(0, rows(amplitude));
  for (p in 2:P) {
    spread[((p - 1) * N + 1):(p * N)] = diag_post_multiply(shape, effect_amplitude);
  }
  return spread;
}

/**
 * Coefficients of the channels' log sds: a part that they share, and their own, which sum to zero.
 */
matrix common_and_own(matrix z, vector common_spread, vector own_spread) {
  int D = cols(z);
  vector[rows(z)] average = z * rep_vector(1.0 / D, D);
  return rep_matrix(sqrt(D) * common_spread .* average, D)
         + diag_pre_multiply(own_spread, z - rep_matrix(average, D));
}

/**
 * The curves (C * N rows) of the C cells of the design X, from their coefficients (P * N rows).
 */
matrix cell_curves(data matrix X, data matrix basis, matrix coefficients) {
  int N = rows(basis);
  matrix[rows(X) * N, cols(coefficients)] curves;
  for (c in 1:rows(X)) {
    matrix[N, cols(coefficients)] total = X[c, 1] * coefficients[1:N];
    for (p in 2:cols(X)) {
      if (X[c, p] != 0) {
        total += X[c, p] * coefficients[((p - 1) * N + 1):(p * N)];
      }
    }
    curves[((c - 1) * N + 1):(c * N)] = basis * total;
  }
  return curves;
}

/**
 * Gram-Schmidt. Uniform unit vectors give columns that are uniform among all orthonormal ones.
 */
matrix orthonormal_columns(array[] vector direction) {
  matrix[rows(direction[1]), size(direction)] V;
  for (j in 1:size(direction)) {
    vector[rows(V)] v = direction[j];
    for (i in 1:(j - 1)) {
      v -= dot_product(V[:, i], v) * V[:, i];
    }
    V[:, j] = v / sqrt(dot_self(v));
  }
  return V;
}

/**
 * The joint density of L and scale under which diag(scale) L L' diag(scale) is inverse Wishart
 * with the scale matrix diag(ridge). It is taken against the entries below L's diagonal, as Stan's
 * cholesky_factor_corr expects. With gamma ridges this is the prior of Huang and Wand (2013).
 */
real scaled_inv_wishart_lpdf(matrix L, vector scale, data real degrees, vector ridge) {
  int D = rows(L);
  matrix[D, D] root = mdivide_left_tri_low(L, diag_matrix(sqrt(ridge) ./ scale));
  return 0.5 * degrees * sum(log(ridge)) - (degrees + 1) * sum(log(scale))
         - dot_product(degrees + 1 + linspaced_vector(D, 1, D), log(diagonal(L)))
         - 0.5 * sum(square(root));
}

/**
 * Each row's squared Mahalanobis distance and half log determinant, over the channels it has seen.
 *
 * @param factor lower Cholesky factor of the steady covariance
 * @param V orthonormal patterns, in the space that the factor whitens
 * @param curve, log_sd their values at each row of y
 */
array[] vector low_rank_terms(data matrix y, data matrix seen, matrix factor, matrix V,
                              matrix curve, matrix log_sd) {
  int D = cols(y);
  matrix[rows(y), D] x = y .* seen .* exp(-log_sd);
  matrix[rows(y), D] white = mdivide_left_tri_low(factor, x')';
  vector[rows(y)] distance
      = rows_dot_self(white) + rows_dot_product(square(white * V), expm1(-curve));
  vector[rows(y)] half_log_det
      = sum(log(diagonal(factor))) + 0.5 * curve * rep_vector(1, cols(V));
  matrix[D, D] steady = multiply_lower_tri_self_transpose(factor);
  matrix[D, cols(V)] U = factor * V;
  for (r in 1:rows(y)) {
    if (sum(seen[r]) < D) {
      // A missing channel becomes an independent zero of unit variance, which adds nothing.
      matrix[D, D] covariance = steady + diag_post_multiply(U, expm1(curve[r])) * U';
      matrix[D, D] root = cholesky_decompose(
          0.5 * (covariance + covariance') .* (seen[r]' * seen[r]) + diag_matrix(1 - seen[r]'));
      distance[r] = dot_self(mdivide_left_tri_low(root, x[r]'));
      half_log_det[r] = sum(log(diagonal(root)));
    }
  }
  return {distance, half_log_det + rows_dot_product(seen, log_sd)};
}

/**
 * The multivariate Student-t log density, summed over observations, without its determinants.
 */
real student_t_terms(vector distance, data vector n_seen, real nu) {
  return sum(lgamma(0.5 * (nu + n_seen))) - rows(n_seen) * lgamma(0.5 * nu)
         - 0.5 * sum(n_seen) * log(nu) - 0.5 * dot_product(nu + n_seen, log1p(distance / nu));
}
