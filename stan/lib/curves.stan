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
  int K = rows(raw);
  row_vector[cols(raw)] rate = sqrt(5) ./ length_scale';
  matrix[K - 1, cols(raw)] base = rep_matrix(square(rate), K - 1)
                                  + rep_matrix(square(tail(frequency, K - 1)), cols(raw));
  row_vector[cols(raw)] scale = amplitude' .* square(rate) .* sqrt(16.0 / 3 * rate);
  return append_row(level', rep_matrix(scale, K - 1) ./ (base .* sqrt(base))) .* raw;
}

/**
 * Curves under any stationary kernel, with no level of their own.
 *
 * @param spectrum the kernel's spectral density at each frequency (row), for each curve (column)
 */
matrix spectral(matrix raw, matrix spectrum, vector amplitude) {
  vector[rows(raw)] varying = append_row(0, rep_vector(1, rows(raw) - 1));
  return (varying * amplitude') .* sqrt(spectrum) .* raw;
}

/**
 * The spectral density of exp(-|t| / length_scale) cos(peak t), for `spectral`.
 * With a peak of 0 it is the Matern 1/2 kernel's.
 */
matrix lorentzian(vector frequency, real peak, vector length_scale) {
  return diag_post_multiply(inv(1 + square((frequency - peak) * length_scale'))
                            + inv(1 + square((frequency + peak) * length_scale')), length_scale);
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
  int E = rows(height);
  int P = cols(height);
  // From here on there is a column for each episode: the first of every curve, then the second.
  row_vector[E * P] span = to_row_vector(width');
  row_vector[E * P] start = inv_logit(to_row_vector(place')) - span / 2;
  matrix[N, E * P] opened = pace * start - rep_matrix(before .* pace, E * P);
  matrix[N, E * P] closed = opened + pace * span;
  // The share of each time's bin that lies in the box. With fmin and fmax it takes twice as long.
  matrix[N, E * P] box = 0.5 * (abs(closed) - abs(closed - 1) - abs(opened) + abs(opened - 1));
  // The least blur keeps the last basis functions from ringing.
  row_vector[E * P] blur = square(inv_logit(to_row_vector(softness')) .* span / 2)
                           + square(2 / frequency[K]);
  matrix[K, E * P] taper = square(square(square(1 + square(frequency) / 16 * blur)));
  matrix[K, E * P] each = diag_post_multiply((basis' * box) ./ taper, to_row_vector(height') / N);
  return to_matrix(to_matrix(each, K * P, E) * rep_vector(1, E), K, P);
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
