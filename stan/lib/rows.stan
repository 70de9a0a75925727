/*
 * The Cholesky factor of a correlation matrix, whose rows are unit vectors. It is stored row by
 * row, and row i holds columns first[i] to i. Pairs of channels come in the same order:
 * (2, 1), (3, 1), (3, 2), and so on.
 *
 * Each pair has a coordinate z. It is Fisher's z of the pair's correlation given the channels that
 * come before both. Any real z give a valid correlation matrix.
 */

/** The coordinates of a factor, one for each pair. */
vector row_coordinates(vector entries, array[] int first) {
  vector[rows(entries) - size(first)] z;
  int last = 0;
  for (i in 1:size(first)) {
    int count = i - first[i];
    last += count + 1;
    for (k in 1:count) {
      z[last - i + 1 - k] = asinh(entries[last - k] / sqrt(dot_self(entries[(last - k + 1):last])));
    }
  }
  return z;
}

/** Where each row of a factor ends. */
array[] int row_ends(array[] int first) {
  array[size(first)] int ends;
  int last = 0;
  for (i in 1:size(first)) {
    last += i - first[i] + 1;
    ends[i] = last;
  }
  return ends;
}

/** Factors from their coordinates. Both matrices have a row for each time point. */
matrix unit_rows(matrix z, array[] int first) {
  // z is read as seldom as can be, since stanli works out an argument anew for each of its uses.
  int N = rows(z);
  int P = (size(first) * (size(first) + 1)) %/% 2 - sum(first);
  matrix[N, P] grown = exp(z);
  matrix[N, P] sech = 2 * grown ./ (1 + square(grown));
  matrix[N, P] slope = 1 - sech ./ grown;
  matrix[N, P + size(first)] L;
  int p = 0;
  for (i in 1:size(first)) {
    vector[N] rest = rep_vector(1, N);
    for (j in first[i]:(i - 1)) {
      p += 1;
      L[:, p + i - 1] = rest .* slope[:, p];
      rest = rest .* sech[:, p];
    }
    L[:, p + i] = rest;
  }
  return L;
}

/** The correlation of each pair, with a row for each time point. */
matrix row_correlations(matrix factors, array[] int first) {
  array[size(first)] int ends = row_ends(first);
  matrix[rows(factors), cols(factors)] L = factors;
  matrix[rows(L), cols(L) - size(first)] corr;
  for (i in 1:size(first)) {
    for (j in first[i]:(i - 1)) {
      vector[rows(L)] total = rep_vector(0, rows(L));
      for (k in first[i]:j) {
        total += L[:, ends[i] - i + k] .* L[:, ends[j] - j + k];
      }
      corr[:, ends[i] - 2 * i + j + 1] = total;
    }
  }
  return corr;
}

/** Log of the area, on the rows' spheres, of one unit of the coordinates. */
real rows_log_area(vector z, array[] int first) {
  real total = 0;
  int p = 0;
  for (i in 1:size(first)) {
    for (j in first[i]:(i - 1)) {
      p += 1;
      total -= (i - j) * log(cosh(z[p]));
    }
  }
  return total;
}

/**
 * A prior that leaves steady correlations nearly free, as a density against surface measure.
 * The coordinates are normal, with a narrow peak added where all of them are zero.
 *
 * @param scale sd of each coordinate
 * @param peak width of the peak
 */
real open_rows_lpdf(vector entries, array[] int first, real scale, real peak) {
  vector[rows(entries) - size(first)] z = row_coordinates(entries, first);
  return -0.5 * dot_self(z) / square(scale) - 0.5 * log(dot_self(z) + square(peak))
         - rows_log_area(z, first);
}
