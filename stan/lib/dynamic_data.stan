// The data that DynamicModel supplies. Channels are standardised and time is scaled to [0, 1].
int<lower=1> N;                    // time points
int<lower=1> D;                    // channels
int<lower=0> D_mu;                 // D, or 0 where the mean is plugged in
int<lower=0> D_tau;                // D, or 0 where the sd is plugged in
int<lower=0, upper=1> sd_known;    // D_tau is also 0 in the covariance model
vector[N] t;

// Row i of the factor holds columns first[i] to i and ends at l[diag_at[i]].
int<lower=1> E;
array[D] int first;
array[D] int diag_at;

// Observations with every channel. An edited program gets them one by one, with load = 1.
// The unedited normal program gets sufficient statistics in their place: for each time point,
// sqrt(count) times the trial mean, with load = sqrt(count), and the columns of a square root of
// the scatter matrix, with load = 0. The sum of the squared distances is the same either way.
int<lower=0> K;
array[D] vector[K] y;
vector[K] load;
array[K] int at;                   // time point of each
vector[N] count;                   // how many at each time point

// Observations that lack some channels.
int<lower=0> J;
array[D] vector[J] y_partial;
array[D] vector[J] seen;
array[J] int at_partial;

vector[K + J] n_seen;              // channels in each observation, the complete ones first
vector[D] tally;                   // how many observations have 1, 2, ..., D channels
real<lower=0> weight;              // of the log likelihood, for dependent noise

// Kernels of the mean, the log sd and the factor, in that order. See gp.stan.
array[3] int order;
vector[3] power;
vector[3] nugget;
vector[3] level;
array[3] int free;
vector[D] row_free;
int<lower=1> n_spans;
vector[n_spans] span;
array[3, N] int span_at;

// Hyperpriors. An amplitude is log-normal, or its square is inverse-gamma if gamma_shape > 0.
vector[3] amplitude_location;
vector[3] amplitude_spread;
vector[3] gamma_shape;
vector[3] gamma_scale;
vector[3] length_location;
vector[3] length_spread;
