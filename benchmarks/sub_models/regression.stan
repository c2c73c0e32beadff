// examples/sub_models.slic, written out.
data {
  int N, J, K;
  array[N] int<lower=1, upper=J> school;
  vector[N] hours, age, score;
  matrix[N, K] X;
}
transformed data {
  vector[N] place = (age - 6) / 12;
  matrix[N, 8] basis;
  for (k in 1:8) {
    vector[N] away = abs(5 * place - (k - 2));
    basis[:, k] = (fmax(2 - away, 0) .^ 3 - 4 * fmax(1 - away, 0) .^ 3) / 6;
  }
  matrix[6, 8] D = rep_matrix(0, 6, 8);
  matrix[6, 6] waves;
  for (i in 1:6) {
    D[i, i:(i + 2)] = [1, -2, 1];
    for (j in 1:6) waves[i, j] = sqrt(2.0 / 7) * sin(pi() * i * j / 7);
  }
  matrix[N, 6] bends = basis * D' * inverse(D * D') * waves;
  vector[N] line = place - 0.5;
  real tau0 = 2.0 / (K - 2) / sqrt(N);
}
parameters {
  real intercept;
  real<lower=0> wiggle, sigma;
  vector<lower=0>[2] spread;
  cholesky_factor_corr[2] u_L;
  matrix[J, 2] u_raw;
  real smooth_rise;
  vector[6] smooth_raw;
  vector[K] b_raw;
  vector<lower=0>[K] b_local;
  real<lower=0> b_global, b_slab;
}
transformed parameters {
  matrix[J, 2] u = u_raw * diag_pre_multiply(spread, u_L)';
  vector[N] smooth = smooth_rise * line + bends * (wiggle * smooth_raw);
  vector[K] b;
  {
    vector[K] scale = tau0 * sigma * b_global * b_local;
    b = b_raw .* scale ./ sqrt(1 + square(scale) / (4 * b_slab));
  }
}
model {
  intercept ~ normal(0, 5);
  wiggle ~ exponential(2);
  sigma ~ exponential(1);
  spread ~ exponential(1);
  u_L ~ lkj_corr_cholesky(2);
  to_vector(u_raw) ~ std_normal();
  smooth_rise ~ normal(0, 5);
  smooth_raw ~ std_normal();
  b_raw ~ std_normal();
  b_local ~ cauchy(0, 1);
  b_global ~ cauchy(0, 1);
  b_slab ~ inv_gamma(2, 2);
  score ~ normal(intercept + u[school, 1] + u[school, 2] .* hours + smooth + X * b, sigma);
}
