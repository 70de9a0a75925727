// Correlations that are known to be zero. Each makes a row of the factor orthogonal to an earlier
// row, which confines it to a sphere of one dimension fewer.

/**
 * The factor frame * X, with row i made orthogonal to each earlier row j that is_zero[i, j] marks.
 * That fixes entry (i, j), given the entries to its left and the rows above.
 *
 * @param X lower triangular; its marked entries have no effect
 * @param frame lower triangular, with a positive diagonal
 */
matrix impose_zeros(matrix X, data matrix frame, data array[,] int is_zero) {
  int D = rows(X);
  matrix[D, D] relative = X;
  matrix[D, D] factor = rep_matrix(0, D, D);
  for (i in 1 : D) {
    row_vector[D] current = frame[i] * relative;
    for (j in 1 : (i - 1)) {
      if (is_zero[i, j]) {
        real shift = -dot_product(current, factor[j]) / factor[j, j];
        current[j] += shift;
        relative[i, j] += shift / frame[i, i];
      }
    }
    factor[i] = current;
  }
  return factor;
}

/**
 * Turns a density of L on full spheres into that of Q on the smaller ones, given the zeros.
 *
 * Solving for entry (i, j) costs 1 / |L[j, j]|. A row with m free entries is also stretched from
 * Q to L, by the ratio of their diagonal entries, which costs that ratio to the power m.
 */
real known_zeros_log_volume(matrix L, matrix Q, data array[,] int is_zero) {
  int D = rows(L);
  vector[D] free = linspaced_vector(D, 1, D) - to_matrix(is_zero) * rep_vector(1, D);
  vector[D] solved = to_matrix(is_zero)' * rep_vector(1, D);
  return dot_product(free - solved, log(abs(diagonal(L))))
         - dot_product(free, log(abs(diagonal(Q))));
}
