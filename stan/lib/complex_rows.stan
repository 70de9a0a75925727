/*
 * The Cholesky factor of a coherency matrix, L * conj(L)', whose rows are complex unit vectors with
 * a real diagonal. Needs rows.stan.
 *
 * A row is stored as (Re, Im, Re, Im, ..., diagonal). That is a point on a real sphere, so the
 * functions of rows.stan apply. `first` is then such that row i has i - first[i] coordinates, two for
 * each channel before it, so it may be negative. For two channels, tanh of the pair's first
 * coordinate is their zero-lag correlation, and tanh of its second is their lagged coherence.
 */

/** Each row's first column in real_factor. */
array[] int real_first(array[] int first) {
  array[2 * size(first)] int result;
  for (i in 1:size(first)) {
    result[2 * i - 1] = first[i] + i - 1;
    result[2 * i] = first[i] + i - 1;
  }
  return result;
}

/** Each column of a matrix, twice. */
matrix twice(matrix x) {
  return to_matrix(append_row(x, x), rows(x), 2 * cols(x));
}

/**
 * The factor of the real and imaginary parts of the channels, taken as twice as many real channels.
 * It has the block [a, -b; b, a] for each entry a + ib.
 *
 * @param z the pairs' coordinates, with a row for each time point
 */
matrix real_factor(matrix z, array[] int first) {
  int D = size(first);
  int P = (D * (D + 1)) %/% 2 - sum(first);
  matrix[rows(z), D + P] L = unit_rows(z, first);
  matrix[rows(z), 3 * D + 2 * P] result;
  int from = 0;
  int to = 0;
  for (i in 1:D) {
    int count = i - first[i];
    int below = to + count + 1;
    for (k in 1:(count %/% 2)) {
      result[:, to + 2 * k - 1] = L[:, from + 2 * k - 1];
      result[:, to + 2 * k] = -L[:, from + 2 * k];
      result[:, below + 2 * k - 1] = L[:, from + 2 * k];
      result[:, below + 2 * k] = L[:, from + 2 * k - 1];
    }
    from += count + 1;
    to = below + count + 2;
    result[:, below] = L[:, from];
    result[:, to - 1] = rep_vector(0, rows(z));
    result[:, to] = L[:, from];
  }
  return result;
}

/**
 * One part of each pair's coherency, E[a * conj(b)] with a the later channel.
 *
 * @param z the pairs' coordinates, with a row for each time point
 * @param part 1 for the real part, or 2 for the imaginary, which is positive when a leads
 */
matrix coherency(matrix z, array[] int first, int part) {
  int D = size(first);
  int pairs = ((D * (D + 1)) %/% 2 - sum(first)) %/% 2;
  array[2 * D] int ends = row_ends(real_first(first));
  matrix[rows(z), 3 * D + 4 * pairs] L = real_factor(z, first);
  matrix[rows(z), pairs] result;
  int p = 0;
  for (i in 1:D) {
    for (j in ((first[i] + i) %/% 2):(i - 1)) {
      int a = 2 * i - 2 + part;
      int b = 2 * j - 1;
      vector[rows(z)] total = rep_vector(0, rows(z));
      for (k in (first[i] + i - 1):b) {
        total += L[:, ends[a] - a + k] .* L[:, ends[b] - b + k];
      }
      p += 1;
      result[:, p] = total;
    }
  }
  return result;
}
