// Distributions of a whole triangular factor with unit-length rows, whose product with its own
// transpose is a correlation matrix. Each log density is taken against surface measure on the
// rows' spheres, up to a term that depends only on the arguments marked `data`.

/**
 * log |L[i, i]| for each i. A row may lie on either half of its sphere.
 */
vector log_abs_diagonal(matrix L) {
  return log(abs(diagonal(L)));
}

/**
 * diag_pre_multiply(v, A), whose gradient stanli computes several times more slowly.
 */
matrix scale_rows(vector v, matrix A) {
  return rep_matrix(v, cols(A)) .* A;
}

/**
 * Gives L * L' an LKJ(eta) distribution, which for eta = 1 is jointly uniform.
 * Surface measure adds one to each exponent of lkj_corr_cholesky.
 */
real sphere_lkj_lpdf(matrix L, data real eta) {
  int D = rows(L);
  return dot_product(D - linspaced_vector(D, 1, D) + 2 * eta - 1, log_abs_diagonal(L));
}

/**
 * Makes each correlation in P = L * L' uniform on (-1, 1). The density of P, due to Barnard,
 * McCulloch and Meng, is det(P)^-(D + 1) * prod(diagonal(inverse(P)))^(-(D + 1) / 2).
 */
real marginally_uniform_lpdf(matrix L) {
  int D = rows(L);
  matrix[D, D] L_inverse = mdivide_left_tri_low(L, identity_matrix(D));
  return -dot_product(D + 1 + linspaced_vector(D, 1, D), log_abs_diagonal(L))
         - 0.5 * (D + 1) * sum(log(columns_dot_self(L_inverse)));
}

/**
 * Independent von Mises-Fisher rows, summed over the signs of columns 2 to D.
 *
 * Those signs do not affect L * L', but do affect the prior. A trajectory cannot change them,
 * because a likelihood vanishes with L[i, i]. After the sum it has no need to.
 *
 * @param pull row i is the concentration times the mean direction of row i of L
 */
real von_mises_fisher_factor_lpdf(matrix L, matrix pull) {
  int D = rows(L);
  row_vector[D] by_column = rep_row_vector(1, D) * (pull .* L);
  return sum(by_column) + sum(log1p_exp(-2 * by_column[2 : D]));
}

/**
 * Gives Sigma = diag(sd) * U * U' * diag(sd) an inverse-Wishart(nu, Psi) distribution. This is a
 * joint density of U and log(sd); polar coordinates for the rows make the weight of log(sd) -nu.
 *
 * @param U the reversed Cholesky factor: upper triangular, with unit-length rows
 * @param root any square matrix with root * root' = Psi
 */
real sphere_inv_wishart_lpdf(matrix U, vector sd, data real nu, data matrix root) {
  int D = rows(U);
  array[D] int back = reverse(linspaced_int_array(D, 1, D));
  matrix[D, D] whitened = mdivide_left_tri_low(scale_rows(sd, U)[back, back], root[back]);
  return -nu * sum(log(sd)) - 0.5 * dot_self(to_vector(whitened))
         + dot_product(linspaced_vector(D, 1, D) - nu - D - 1, log_abs_diagonal(U));
}

/**
 * Gives Sigma = diag(sd) * L * L' * diag(sd) a Wishart(nu, V) distribution. This is a joint
 * density of L and log(sd). Bartlett's diagonal has nu - i + 1 degrees of freedom.
 *
 * @param root the lower Cholesky factor of V
 */
real sphere_wishart_lpdf(matrix L, vector sd, data real nu, data matrix root) {
  int D = rows(L);
  matrix[D, D] bartlett = mdivide_left_tri_low(root, scale_rows(sd, L));
  return nu * sum(log(sd)) - 0.5 * dot_self(to_vector(bartlett))
         + dot_product(nu - linspaced_vector(D, 1, D), log_abs_diagonal(L));
}
