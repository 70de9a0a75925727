/*
 * Non-centred, unconstrained coordinates for the dynamic programs, in which NUTS can sample them.
 * sample_nuts adds these functions to a program, and defines mu, tau and l through them.
 */

/**
 * Turn standard normals into draws from a zero-mean process, and add the log Jacobian to the target.
 * The arguments are those of process_lpdf.
 */
array[] vector colour_lp(array[] vector z, real amplitude, real length_scale, real level, int order,
                         vector span, array[,] int span_at, matrix reach, real power, real nugget) {
  int N = size(span_at[1]);
  array[size(z)] vector[N] f;
  if (order > 0) {
    array[order + 1] vector[N] c = matern_filter(span, span_at, length_scale, order);
    vector[N] ones = apply_filter(c, rep_vector(1, N));
    real inflation = 1 + square(level / amplitude) * dot_self(ones);
    for (j in 1:size(z)) {
      vector[N] e = amplitude * z[j];
      vector[N] x;
      for (n in 1:N) {
        real rest = e[n];
        for (k in 1:min(order, n - 1)) {
          rest -= c[k + 1][n] * x[n - k];
        }
        x[n] = rest / c[1][n];
      }
      f[j] = x + (sqrt(inflation) - 1) * dot_product(ones, e) / dot_self(ones);
    }
    target += size(z) * (N * log(amplitude) - sum(log(c[1])) + 0.5 * log(inflation));
  } else {
    matrix[N, N] factor = powered_exponential_factor(reach, length_scale, power, nugget, amplitude,
                                                     level);
    for (j in 1:size(z)) {
      f[j] = factor * z[j];
    }
    target += size(z) * sum(log(diagonal(factor)));
  }
  return f;
}

/**
 * Unit rows (u, 1) / |(u, 1)| from their free coordinates u, which covers each upper hemisphere
 * once. Adds the log density of surface measure in u to the target.
 */
array[] vector unit_rows_lp(array[] vector u, int N, array[] int first, array[] int diag_at) {
  array[diag_at[size(diag_at)]] vector[N] l;
  for (i in 1:size(diag_at)) {
    int width = i - first[i];
    vector[N] norm2 = rep_vector(1, N);
    for (k in 1:width) {
      norm2 += square(u[diag_at[i] - k - (i - 1)]);
    }
    l[diag_at[i]] = inv_sqrt(norm2);
    for (k in 1:width) {
      l[diag_at[i] - k] = u[diag_at[i] - k - (i - 1)] .* l[diag_at[i]];
    }
    target += -0.5 * (width + 1) * sum(log(norm2));
  }
  return l;
}

/** Free rows with a positive diagonal, from their coordinates u: the diagonal is exp(u). */
array[] vector positive_rows_lp(array[] vector u, array[] int diag_at) {
  array[size(u)] vector[rows(u[1])] l = u;
  for (i in 1:size(diag_at)) {
    l[diag_at[i]] = exp(u[diag_at[i]]);
    target += sum(u[diag_at[i]]);
  }
  return l;
}
