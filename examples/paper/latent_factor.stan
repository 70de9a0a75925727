// Fox and Dunson's covariance regression, with each trial's own factors integrated out:
//   y(t) ~ normal(Lambda(t) psi(t), Lambda(t) Lambda(t)' + diag(noise^2)),  Lambda(t) = Theta xi(t).
// xi (L x K) and psi (K) hold independent GPs with one kernel of unit variance. The priors on Theta
// and the noise are those of their software. The kernel is ours: Matern 5/2, on B sine functions,
// with its length scale inferred. factor_gibbs.py samples this program, and is tested against it.
data {
  int N; int D; int M;
  int L;                            // dictionary size
  int K;                            // factors
  int B;
  vector[N] t;                      // scaled to [0, 1]
  matrix[N, D] ybar;
  array[D, D] vector[N] R;          // lower Cholesky factor of the centred scatter
}
transformed data {
  real half = 0.75;
  vector[B] freq = linspaced_vector(B, 1, B) * pi() / (2 * half);
  matrix[N, B] phi = sin((t - 0.5 + half) * freq') / sqrt(half);
}
parameters {
  matrix[B * K, L] z_xi;
  matrix[B, K] z_psi;
  matrix[L, D] z_theta;
  vector<lower=0>[L] delta;         // multiplicative gamma shrinkage of Theta's columns
  vector<lower=0>[D] noise;
  real log_length;
}
transformed parameters {
  matrix[N, K * D] loading;         // Lambda[i, k] is column (i - 1) K + k
  matrix[N, K] psi;
  {
    vector[B] spectrum = exp(0.5 * log(298.1) - 2.5 * log_length
                             - 1.5 * log(5 * exp(-2 * log_length) + square(freq)));
    matrix[L, D] theta = diag_pre_multiply(exp(-0.5 * cumulative_sum(log(delta))), z_theta);
    // Mixing the basis coefficients, and not the curves, saves a factor of N / B.
    loading = phi * diag_pre_multiply(spectrum, to_matrix(z_xi * theta, B, K * D));
    psi = phi * diag_pre_multiply(spectrum, z_psi);
  }
}
model {
  array[D, K] vector[N] lambda;
  array[D, D] vector[N] chol;       // of the covariance, at all times at once
  array[D, D + 1] vector[N] w;      // chol \ [R, sqrt(M) (ybar - mean)]
  to_vector(z_xi) ~ std_normal();
  to_vector(z_psi) ~ std_normal();
  to_vector(z_theta) ~ student_t(3, 0, 1);
  delta ~ gamma(2, 1);
  target += -3 * log(noise) - 0.1 * inv_square(noise);  // noise^-2 ~ gamma(1, 0.1)
  log_length ~ normal(-1.5, 1);
  for (i in 1:D) {
    vector[N] residual = ybar[:, i];
    for (k in 1:K) {
      lambda[i, k] = loading[:, (i - 1) * K + k];
      residual -= lambda[i, k] .* psi[:, k];
    }
    for (j in 1:i) {
      vector[N] entry = lambda[i, 1] .* lambda[j, 1];
      for (k in 2:K) entry += lambda[i, k] .* lambda[j, k];
      for (c in 1:(j - 1)) entry -= chol[i, c] .* chol[j, c];
      if (j < i) chol[i, j] = entry ./ chol[j, j];
      else chol[i, i] = sqrt(entry + square(noise[i]));
    }
    for (c in 1:i) {
      vector[N] entry = R[i, c];
      for (j in c:(i - 1)) entry -= chol[i, j] .* w[j, c];
      w[i, c] = entry ./ chol[i, i];
      target += -0.5 * dot_self(w[i, c]);
    }
    residual *= sqrt(M);
    for (j in 1:(i - 1)) residual -= chol[i, j] .* w[j, D + 1];
    w[i, D + 1] = residual ./ chol[i, i];
    target += -0.5 * dot_self(w[i, D + 1]) - M * sum(log(chol[i, i]));
  }
}
