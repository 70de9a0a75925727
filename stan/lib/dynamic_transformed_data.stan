// |t - t'|^power for the powered-exponential kernel. It is empty if every kernel is Matern.
int N_dense = min(order) == 0 ? N : 0;
array[3] matrix[N_dense, N_dense] reach;
for (p in 1:3) {
  for (n in 1:N_dense) {
    reach[p][:, n] = pow(abs(t - t[n]), power[p]);
  }
}
