// map.slic, written out.
data {
  int N, E;
  array[E] int<lower=1, upper=N> first, second;
  array[N] int<lower=1, upper=5> deprivation;
  vector[N] log_expected;
  array[N] int cases;
}
transformed data {
  matrix[N, N] Q = rep_matrix(1.0 / N, N, N);
  for (e in 1:E) {
    Q[first[e], first[e]] += 1;
    Q[second[e], second[e]] += 1;
    Q[first[e], second[e]] -= 1;
    Q[second[e], first[e]] -= 1;
  }
  real scale = exp(mean(log(diagonal(inverse(Q)) - 1.0 / N)));
}
parameters {
  real level, gap;
  real<lower=0> sigma;
  real<lower=0, upper=1> rho;
  vector[N] area_raw;
  sum_to_zero_vector[N] area_field;
  simplex[4] deprived_share;
}
transformed parameters {
  vector[N] area = sigma * sqrt(1 - rho) * area_raw + sigma * sqrt(rho / scale) * area_field;
  vector[5] deprived = gap * append_row(0, cumulative_sum(deprived_share));
}
model {
  level ~ normal(0, 1);
  gap ~ normal(0, 1);
  sigma ~ exponential(1);
  rho ~ beta(2, 2);
  area_raw ~ std_normal();
  target += -0.5 * dot_self(area_field[first] - area_field[second]);
  deprived_share ~ dirichlet(rep_vector(2, 4));
  cases ~ poisson_log(log_expected + level + area + deprived[deprivation]);
}
