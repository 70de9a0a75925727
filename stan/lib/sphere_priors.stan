// Distributions of one vector on a sphere. Each log density is taken against surface measure, up
// to a term that depends only on the arguments marked `data` and on the radius.

/**
 * Squared Dirichlet: the squares of the unit vector q are Dirichlet(alpha), with any signs.
 *
 * An alpha below 1/2 puts a pole where that coordinate is zero, which no gradient-based sampler
 * can explore. Use warp and warped_squared_dirichlet then.
 */
real squared_dirichlet_lpdf(vector q, data vector alpha) {
  return dot_product(alpha - 0.5, log(square(q)));
}

/**
 * Powers that remove the poles of a squared Dirichlet: 1 / (2 alpha) where alpha < 1/2, else 1.
 */
vector warp_powers(data vector alpha) {
  return fmax(0.5 ./ alpha, 1);
}

/**
 * The coordinates of x, each raised to its power with its sign kept. They are first scaled so
 * that a coordinate with a small alpha is of order one, whatever the dimension.
 */
vector warp_coordinates(vector x, data vector alpha) {
  vector[rows(x)] power = warp_powers(alpha);
  vector[rows(x)] scaled = x * sqrt(sum(exp(lgamma(alpha + inv(power)) - lgamma(alpha))));
  return scaled .* exp(0.5 * (power - 1) .* log(square(scaled)));
}

/**
 * A one-to-one map of the unit sphere that widens the neighbourhood of each pole of a squared
 * Dirichlet. It is the identity if no alpha is below 1/2.
 */
vector warp(vector x, data vector alpha) {
  vector[rows(x)] w = warp_coordinates(x, alpha);
  return w / sqrt(dot_self(w));
}

/**
 * The density of x when warp(x, alpha) is squared Dirichlet(alpha). It has no poles.
 *
 * For powers p and w = warp_coordinates(x, alpha) in n dimensions, the map's Jacobian is
 * proportional to prod(|x|^(p - 1)) * sum(x^2 / p) / |w|^n.
 */
real warped_squared_dirichlet_lpdf(vector x, data vector alpha) {
  vector[rows(x)] power = warp_powers(alpha);
  return squared_dirichlet_lpdf(x | fmax(alpha, 0.5)) + log(dot_product(square(x), inv(power)))
         - sum(alpha) * log(dot_self(warp_coordinates(x, alpha)));
}

/**
 * Von Mises-Fisher with concentration kappa about the unit vector mu.
 */
real von_mises_fisher_lpdf(vector q, data real kappa, data vector mu) {
  return kappa * dot_product(mu, q);
}

/**
 * The log of the integral of exp(kappa * q[1]) over the unit sphere in n dimensions, up to a
 * constant. Subtract it when the concentration kappa > 0, or the radius, is a parameter.
 */
real von_mises_fisher_log_normaliser(real kappa, int n) {
  return log_modified_bessel_first_kind(0.5 * n - 1, kappa) - (0.5 * n - 1) * log(kappa);
}

/**
 * Bingham with the symmetric matrix A. It gives q and -q the same density.
 */
real bingham_lpdf(vector q, data matrix A) {
  return dot_product(q, A * q);
}

/**
 * Kent: von Mises-Fisher about the first of the axes, with elliptical contours.
 *
 * @param beta n - 1 ellipticities that sum to zero, with 2 |beta| < kappa
 * @param axes n x n orthogonal matrix, with an axis in each column
 */
real kent_lpdf(vector q, data real kappa, data vector beta, data matrix axes) {
  vector[rows(q)] along = axes' * q;
  return kappa * along[1] + dot_product(beta, square(along[2 : rows(q)]));
}

/**
 * Unit-vector Gaussian (Fisher-Bingham): a normal vector, conditioned on its length.
 */
real unit_vector_gaussian_lpdf(vector q, data vector mu, data matrix precision) {
  return -0.5 * dot_product(q - mu, precision * (q - mu));
}
