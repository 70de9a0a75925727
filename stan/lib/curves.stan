/*
 * Curves over time, as coefficients of K basis functions. The first function is constant, and the
 * others are waves of rising frequency. `basis * coefficients` gives one curve in each column.
 */

/**
 * Prior sd of each coefficient of a Matern 5/2 curve that moves around a level of its own.
 *
 * @param level prior sd of the curve's average over time
 * @param amplitude how far the curve strays from that average
 * @param length_scale how long it takes to, as a share of the whole time
 */
vector matern_sds(vector frequency, real level, real amplitude, real length_scale) {
  real rate = sqrt(5) / length_scale;
  vector[rows(frequency) - 1] base = square(rate) + square(tail(frequency, rows(frequency) - 1));
  return append_row(level, amplitude * sqrt(16.0 / 3 * pow(rate, 5)) ./ (base .* sqrt(base)));
}

/** Turn standard normals into the coefficients of smooth curves that share their scales. */
matrix smooth(matrix raw, vector frequency, real level, real amplitude, real length_scale) {
  return diag_pre_multiply(matern_sds(frequency, level, amplitude, length_scale), raw);
}

/** As smooth, where each curve has scales of its own. */
matrix smooth_each(matrix raw, vector frequency, vector level, vector amplitude,
                   vector length_scale) {
  matrix[rows(raw), cols(raw)] sds;
  for (p in 1:cols(raw)) {
    sds[:, p] = matern_sds(frequency, level[p], amplitude[p], length_scale[p]);
  }
  return sds .* raw;
}

/**
 * The coefficients of sums of episodes. An episode is a box with blurred edges.
 * Each matrix has a row for each episode and a column for each curve.
 *
 * @param place logit of the time of its middle
 * @param width how long it lasts, as a share of the whole time
 * @param softness logit of the blur: far below 0 for a plateau between jumps, above for a bump
 */
matrix episodes(vector t, matrix basis, vector frequency, matrix height, matrix place,
                matrix width, matrix softness) {
  int N = rows(t);
  int K = rows(frequency);
  vector[N - 1] middle = (head(t, N - 1) + tail(t, N - 1)) / 2;
  vector[N] before = append_row(2 * t[1] - middle[1], middle);
  vector[N] pace = inv(append_row(middle, 2 * t[N] - middle[N - 1]) - before);
  matrix[K, cols(height)] total;
  for (p in 1:cols(height)) {
    vector[K] own = rep_vector(0, K);
    for (e in 1:rows(height)) {
      real start = inv_logit(place[e, p]) - width[e, p] / 2;
      vector[N] box = fmin(fmax((start + width[e, p] - before) .* pace, 0), 1)
                      - fmin(fmax((start - before) .* pace, 0), 1);
      // The least blur keeps the last basis functions from ringing.
      real blur = square(inv_logit(softness[e, p]) * width[e, p] / 2) + square(2 / frequency[K]);
      vector[K] taper = square(square(square(1 + blur / 16 * square(frequency))));
      own += height[e, p] / N * (box' * basis)' ./ taper;
    }
    total[:, p] = own;
  }
  return total;
}

/** The sum of matrices times their loadings, most of which are 0. */
matrix combine(data row_vector loading, array[] matrix terms) {
  matrix[rows(terms[1]), cols(terms[1])] total = loading[1] * terms[1];
  for (j in 2:size(terms)) {
    if (loading[j] != 0) {
      total += loading[j] * terms[j];
    }
  }
  return total;
}
