/*
 * Gaussian-process priors over time. A process is an array of independent curves, each a vector
 * with one entry per time point. Its kernel is amplitude^2 * k(t, t') + level^2, where k has unit
 * variance and the constant term lets a curve sit away from zero without a large amplitude.
 */

/**
 * Partial correlation between time points that lie `lag` steps apart in a Markov Matern process,
 * and its complement sqrt(1 - r^2), written so that neither loses digits on a fine grid.
 *
 * On an even grid these make the process an autoregression whose `order` roots all equal
 * exp(-step), which tends to the Matern process of smoothness order - 1/2 as the grid is refined.
 * On any grid, the variance at every time point is exactly 1.
 *
 * @param span mean step over the `lag` steps, in units of time; huge where there is no such point
 * @return matrix with one row per span: the partial correlation, then its complement
 */
matrix matern_partials(vector span, real length_scale, int order, int lag) {
  // Below this floor, the innovations would be smaller than the rounding error of the curve.
  vector[rows(span)] step = fmax(span * (sqrt(2.0 * order - 1) / length_scale), 1e-4);
  if (lag == order) {
    return append_col((order == 2 ? -1 : 1) * exp(-order * step), sqrt(-expm1(-2 * order * step)));
  } else {
    vector[rows(span)] a = exp(-step);
    vector[rows(span)] b = square(a);
    vector[rows(span)] m = -expm1(-2 * step);
    if (order == 2) {
      return append_col(2 * a ./ (1 + b), m ./ (1 + b));
    } else {
      vector[rows(span)] u = 1 + b .* (1 + b);
      vector[rows(span)] v = 1 + b .* (4 + b);
      if (lag == 1) {
        return append_col(3 * a .* (1 + b) ./ v, m .* sqrt(u) ./ v);
      } else {
        return append_col(-3 * b ./ u, m .* sqrt(v) ./ u);
      }
    }
  }
}

/**
 * Coefficients that turn a Markov Matern curve f into independent standard normals:
 * z[n] = c[n, 1] f[n] + c[n, 2] f[n - 1] + ... + c[n, order + 1] f[n - order].
 * They follow from the partial correlations by Levinson's recursion.
 *
 * @param span the distinct mean steps of the grid
 * @param span_at span_at[lag, n] indexes the mean step over the `lag` steps that end at point n
 * @return order + 1 vectors, each with one entry per time point
 */
array[] vector matern_filter(vector span, array[,] int span_at, real length_scale, int order) {
  int N = size(span_at[1]);
  array[order + 1] vector[N] forward;
  array[order + 1] vector[N] backward;
  forward[1] = rep_vector(1, N);
  backward[1] = rep_vector(1, N);
  for (lag in 1:order) {
    matrix[rows(span), 2] partial = matern_partials(span, length_scale, order, lag);
    vector[N] gain = inv(col(partial, 2))[span_at[lag]];
    vector[N] pull = (col(partial, 1) ./ col(partial, 2))[span_at[lag]];
    array[lag + 1] vector[N] earlier;
    for (k in 1:lag) {
      earlier[k + 1] = append_row(0, head(backward[k], N - 1));
    }
    backward[1] = -pull .* forward[1];
    forward[1] = gain .* forward[1];
    for (k in 2:lag) {
      backward[k] = gain .* earlier[k] - pull .* forward[k];
      forward[k] = gain .* forward[k] - pull .* earlier[k];
    }
    backward[lag + 1] = gain .* earlier[lag + 1];
    forward[lag + 1] = -pull .* earlier[lag + 1];
  }
  return forward;
}

/** Apply the coefficients from matern_filter to one curve. */
vector apply_filter(array[] vector c, vector f) {
  int N = rows(f);
  int order = size(c) - 1;
  vector[N + order] padded = append_row(rep_vector(0, order), f);
  vector[N] z = c[1] .* f;
  for (k in 1:order) {
    z += c[k + 1] .* segment(padded, order + 1 - k, N);
  }
  return z;
}

/**
 * Log density of a zero-mean Markov Matern process, up to a constant, in time linear in N.
 *
 * @param c coefficients from matern_filter
 * @param free how many curves the normalising constant counts: size(f), less one for each
 *        unit-length constraint among them
 */
real matern_process_lpdf(array[] vector f, array[] vector c, real amplitude, real level, int free) {
  int N = rows(c[1]);
  // The constant term is a rank-one update, handled by the Sherman-Morrison formula.
  vector[N] ones = apply_filter(c, rep_vector(1, N));
  real share = square(level / amplitude);
  real inflation = 1 + share * dot_self(ones);
  real squares = 0;
  for (j in 1:size(f)) {
    vector[N] z = apply_filter(c, f[j]);
    real offset_j = share * dot_product(ones, z) / inflation;
    squares += dot_self(z - offset_j * ones) + (level > 0 ? square(offset_j) / share : 0);
  }
  return free * (sum(log(c[1])) - N * log(amplitude) - 0.5 * log(inflation))
         - 0.5 * squares / square(amplitude);
}

/**
 * Cholesky factor of the paper's kernel, with a constant term:
 * amplitude^2 * (exp(-0.5 * (|t - t'| / length_scale)^power) + nugget * I) + level^2.
 *
 * @param reach |t - t'|^power for every pair of time points
 */
matrix powered_exponential_factor(matrix reach, real length_scale, real power, real nugget,
                                  real amplitude, real level) {
  matrix[rows(reach), rows(reach)] k = exp(reach * (-0.5 / pow(length_scale, power)));
  return cholesky_decompose(square(amplitude) * add_diag(k, nugget) + square(level));
}

/**
 * Log density of a zero-mean process with any kernel, up to a constant, in time cubic in N.
 *
 * @param factor Cholesky factor of the kernel matrix
 * @param free as in matern_process_lpdf
 */
real dense_process_lpdf(array[] vector f, matrix factor, int free) {
  real squares = 0;
  for (j in 1:size(f)) {
    squares += dot_self(mdivide_left_tri_low(factor, f[j]));
  }
  return -free * sum(log(diagonal(factor))) - 0.5 * squares;
}

/**
 * Log density of a zero-mean process under either kernel.
 *
 * For a unit-vector GP, pass the rows' coordinates less their prior mean: the result is then a
 * density against surface measure, without the normaliser of the constraint, which is intractable.
 *
 * @param order 1, 2 or 3 for Matern 1/2, 3/2 or 5/2; 0 for the powered exponential
 */
real process_lpdf(array[] vector f, real amplitude, real length_scale, real level, int free,
                  int order, vector span, array[,] int span_at, matrix reach, real power,
                  real nugget) {
  if (order > 0) {
    return matern_process_lpdf(f | matern_filter(span, span_at, length_scale, order), amplitude,
                                   level, free);
  } else {
    return dense_process_lpdf(f | powered_exponential_factor(reach, length_scale, power, nugget,
                                                             amplitude, level), free);
  }
}

/**
 * What the count of free coordinates misses of a unit-vector GP's log normaliser, where its curves
 * are rough on the scale of the grid. Left out, it rewards white noise in proportion to N.
 *
 * With a constant term, a row with k free coordinates and s = k * amplitude^2 gains s / 4 at a
 * time point that is independent of the last, to first order. The factors on s follow the exact
 * gain of long rows, which is gone by s = 1.5. A correlation r between neighbours scales it by
 * (1 - r)(1 + 2r) / (1 + r), which is exact for Matern 1/2 and too much for smoother kernels.
 *
 * @param row_free k for each row; 0 for a row that is to be left alone
 */
real rough_rows_log_normaliser(vector row_free, real amplitude, real length_scale, int order,
                               vector span, array[,] int span_at, real power) {
  vector[rows(row_free)] s = fmin(row_free * square(amplitude), 2);
  vector[rows(span)] r;
  if (order > 0) {
    r = col(matern_partials(span, length_scale, order, 1), 1);
  } else {
    r = exp(-0.5 * pow(span / length_scale, power));
  }
  return 0.25 * dot_product(expm1(s), exp(-square(s .* square(s))))
         * sum(tail(((1 - r) .* (1 + 2 * r) ./ (1 + r))[span_at[1]], size(span_at[1]) - 1));
}

/**
 * Log density of a factor whose rows are Markov Matern processes, each with its own scales.
 *
 * @param f the entries of L - I, by rows
 * @param amplitude one for each row that has a free coordinate; likewise length_scale
 * @param unit 1 if the rows have unit length, and otherwise 0
 * @param row_free as in rough_rows_log_normaliser
 * @param ends the last entry of each row
 */
real own_rows_lpdf(array[] vector f, vector amplitude, vector length_scale, real level, int unit,
                   vector row_free, array[] int ends, int order, vector span,
                   array[,] int span_at) {
  real total = 0;
  int p = 0;
  int start = 1;
  for (i in 1:size(ends)) {
    if (ends[i] - start >= unit) {
      p += 1;
      total += matern_process_lpdf(f[start:ends[i]] |
                                   matern_filter(span, span_at, length_scale[p], order),
                                   amplitude[p], level, ends[i] - start + 1 - unit);
      total -= rough_rows_log_normaliser(row_free[i:i], amplitude[p], length_scale[p], order, span,
                                         span_at, 2.0);
    }
    start = ends[i] + 1;
  }
  return total;
}
