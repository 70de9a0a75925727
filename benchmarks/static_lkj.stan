// The static LKJ model as a careful Stan user would write it: from sufficient statistics.
data {
  int N; int D;
  matrix[D, D] R;                   // lower Cholesky factor of y'y; the mean is known to be 0
}
parameters {
  cholesky_factor_corr[D] L;
  vector[D] log_sd;
}
model {
  L ~ lkj_corr_cholesky(1);
  log_sd ~ std_normal();
  target += -N * (sum(log_sd) + sum(log(diagonal(L))))
            - 0.5 * dot_self(to_vector(mdivide_left_tri_low(L, diag_pre_multiply(exp(-log_sd), R))));
}
