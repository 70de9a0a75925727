/*
 * Pieces of an elliptical likelihood whose scale matrix at time n is
 * diag(exp(tau)) * L * L' * diag(exp(tau)). Everything is vectorised over time or observations.
 *
 * L is stored by rows, one curve per entry. Row i holds columns first[i] to i, and its entry
 * (i, j) is l[diag_at[i] - (i - j)]. A full factor has first[i] = 1; a band or a group starts later.
 * An empty mu or tau stands for zero.
 */

/** The entries of L - I. */
array[] vector less_identity(array[] vector l, array[] int diag_at) {
  array[size(l)] vector[rows(l[1])] centred = l;
  for (i in 1:size(diag_at)) {
    centred[diag_at[i]] = l[diag_at[i]] - 1;
  }
  return centred;
}

/** Half the log determinant of the scale matrix at each time point. */
vector half_log_det(array[] vector tau, array[] vector l, array[] int diag_at) {
  vector[rows(l[1])] total = rep_vector(0, rows(l[1]));
  for (i in 1:size(diag_at)) {
    total += log(l[diag_at[i]]);
  }
  for (i in 1:size(tau)) {
    total += tau[i];
  }
  return total;
}

/**
 * Squared Mahalanobis distance of each observation y - load * mu, by forward substitution.
 *
 * @param y one vector per channel, with one entry per observation
 * @param load 1 for a plain observation; see dynamic_data.stan for sufficient statistics
 * @param at the time point of each observation
 */
vector squared_distances(array[] vector y, vector load, array[] int at, array[] vector mu,
                         array[] vector tau, array[] vector l, array[] int first,
                         array[] int diag_at) {
  int K = size(at);
  array[size(y)] vector[K] z;
  vector[K] total = rep_vector(0, K);
  for (i in 1:size(y)) {
    vector[rows(l[1])] gain = inv(l[diag_at[i]]);
    vector[K] r = y[i];
    if (size(mu) > 0) {
      r -= load .* mu[i][at];
    }
    if (size(tau) > 0) {
      r = r .* (gain .* exp(-tau[i]))[at];
    } else {
      r = r .* gain[at];
    }
    for (j in first[i]:(i - 1)) {
      r -= (gain .* l[diag_at[i] - (i - j)])[at] .* z[j];
    }
    z[i] = r;
    total += square(r);
  }
  return total;
}

/**
 * The same two quantities for observations that lack some channels, with those channels
 * integrated out: each observation factorises the scale matrix of the channels that it has.
 *
 * @param seen 1 where a channel was observed and 0 where not, shaped like y
 * @return two vectors with one entry per observation: squared distance, half log determinant
 */
array[] vector partial_terms(array[] vector y, array[] vector seen, array[] int at,
                             array[] vector mu, array[] vector tau, array[] vector l,
                             array[] int first, array[] int diag_at) {
  int J = size(at);
  array[size(l)] vector[J] c;
  array[size(y)] vector[J] z;
  vector[J] distance = rep_vector(0, J);
  vector[J] log_det = rep_vector(0, J);
  for (i in 1:size(y)) {
    int row_i = diag_at[i] - i;
    vector[J] r = y[i];
    if (size(mu) > 0) {
      r -= mu[i][at];
    }
    if (size(tau) > 0) {
      r = r .* exp(-tau[i])[at];
      log_det += seen[i] .* tau[i][at];
    }
    r = seen[i] .* r;
    for (j in first[i]:i) {
      int row_j = diag_at[j] - j;
      vector[rows(l[1])] inner = rep_vector(0, rows(l[1]));
      vector[J] s;
      for (k in first[i]:j) {
        inner += l[row_i + k] .* l[row_j + k];
      }
      s = (seen[i] .* seen[j]) .* inner[at];
      for (k in first[i]:(j - 1)) {
        s -= c[row_i + k] .* c[row_j + k];
      }
      if (j < i) {
        c[row_i + j] = s ./ c[diag_at[j]];
        r -= c[row_i + j] .* z[j];
      } else {
        c[diag_at[i]] = sqrt(s + (1 - seen[i]));
      }
    }
    z[i] = r ./ c[diag_at[i]];
    distance += square(z[i]);
    log_det += log(c[diag_at[i]]);
  }
  return {distance, log_det};
}
