// series.slic, written out. The zeros are sorted from the other counts once.
data {
  int N;
  vector[N] t;
  array[N] int y;
}
transformed data {
  vector[16] frequency = pi() / 2.2 * linspaced_vector(16, 1, 16);
  matrix[N, 16] basis = sqrt(2 / 2.2) * sin((t + 0.6) * frequency');
  array[N] int day;
  int Z = 0;
  for (n in 1:N) {
    day[n] = (n - 1) % 7 + 1;
    Z += y[n] == 0;
  }
  array[N] int order = sort_indices_asc(y);
  array[Z] int none = order[1:Z];
  array[N - Z] int some = order[(Z + 1):N];
  array[N - Z] int counts = y[some];
}
parameters {
  real level;
  real<lower=0> magnitude, length, week_sd;
  real<lower=0, upper=1> closed;
  vector[16] trend_raw;
  sum_to_zero_vector[7] week_raw;
}
transformed parameters {
  vector[N] trend = basis
      * (magnitude * sqrt(sqrt(2 * pi()) * length) * exp(-0.25 * square(length * frequency)) .* trend_raw);
  vector[N] week = (week_sd * sqrt(7.0 / 6) * week_raw)[day];
}
model {
  level ~ normal(0, 2);
  magnitude ~ exponential(1);
  length ~ lognormal(-1.5, 0.3);
  week_sd ~ exponential(2);
  closed ~ beta(2, 8);
  trend_raw ~ std_normal();
  week_raw ~ std_normal();
  vector[N] rate = exp(level + trend + week);
  target += sum(log(closed + (1 - closed) * exp(-rate[none])));
  target += (N - Z) * log1m(closed) + poisson_lpmf(counts | rate[some]);
}
