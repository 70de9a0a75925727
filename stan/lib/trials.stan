/*
 * Likelihoods of trials. At time n, an observation has centre mu[n] and scale matrix
 * diag(exp(log_sd[n])) * L[n] * L[n]' * diag(exp(log_sd[n])). Needs rows.stan and likelihood.stan.
 *
 * A trial is a matrix of times by channels, and `seen` is 1 where it has a value and 0 where not.
 * Missing channels are integrated out.
 */

/** The columns of a matrix. */
array[] vector columns(matrix x) {
  array[cols(x)] vector[rows(x)] result;
  for (j in 1:cols(x)) {
    result[j] = x[:, j];
  }
  return result;
}

/**
 * What an elliptical likelihood needs, with one entry for each time point of each trial.
 *
 * @return three vectors: the squared Mahalanobis distance, half the log determinant of the scale
 *         matrix, and the number of channels seen
 */
array[] vector trial_terms(array[] matrix y, data array[] matrix seen, matrix mu, matrix log_sd,
                           matrix L, array[] int first) {
  int N = rows(mu);
  int D = cols(mu);
  array[D] int ends = row_ends(first);
  array[cols(L)] vector[N] l = columns(L);
  array[D] vector[N] centre = columns(mu);
  array[D] vector[N] tau = columns(log_sd);
  array[D] vector[N] shrink = columns(exp(-log_sd));
  vector[N] log_det = half_log_det(tau, l, ends);
  vector[size(y) * N] distance;
  vector[size(y) * N] log_dets;
  vector[size(y) * N] counts;
  for (m in 1:size(y)) {
    int before = (m - 1) * N;
    if (sum(seen[m]) == N * D) {
      array[D] vector[N] z;
      vector[N] total = rep_vector(0, N);
      for (i in 1:D) {
        vector[N] r = (y[m][:, i] - centre[i]) .* shrink[i];
        for (j in first[i]:(i - 1)) {
          r -= l[ends[i] - i + j] .* z[j];
        }
        z[i] = r ./ l[ends[i]];
        total += square(z[i]);
      }
      distance[(before + 1):(before + N)] = total;
      log_dets[(before + 1):(before + N)] = log_det;
    } else {
      array[2] vector[N] part = partial_terms(columns(y[m]), columns(seen[m]),
                                              linspaced_int_array(N, 1, N), centre, tau, l, first,
                                              ends);
      distance[(before + 1):(before + N)] = part[1];
      log_dets[(before + 1):(before + N)] = part[2];
    }
    counts[(before + 1):(before + N)] = seen[m] * rep_vector(1, D);
  }
  return {distance, log_dets, counts};
}

/** The normal likelihood, up to a constant. */
real dynamic_normal_lpdf(array[] matrix y, data array[] matrix seen, matrix mu, matrix log_sd,
                         matrix L, array[] int first) {
  array[3] vector[size(y) * rows(mu)] terms = trial_terms(y, seen, mu, log_sd, L, first);
  return -0.5 * sum(terms[1]) - sum(terms[2]);
}

/**
 * The Student-t likelihood, up to a constant.
 *
 * @param nu degrees of freedom
 * @param divisor nu if exp(log_sd) is the scale, or nu - 2 if it is the sd
 */
real dynamic_student_t_lpdf(array[] matrix y, real nu, real divisor, data array[] matrix seen,
                            matrix mu, matrix log_sd, matrix L, array[] int first) {
  array[3] vector[size(y) * rows(mu)] terms = trial_terms(y, seen, mu, log_sd, L, first);
  return sum(lgamma(0.5 * (nu + terms[3]))) - rows(terms[3]) * lgamma(0.5 * nu)
         - 0.5 * sum(terms[3]) * log(divisor) - sum(terms[2])
         - 0.5 * dot_product(nu + terms[3], log1p(terms[1] / divisor));
}
