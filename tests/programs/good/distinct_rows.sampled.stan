data {
  int N;
  array[N] int rating;
  vector[N] dose;
  // The likelihood, compiled for these data: each distinct row once.
  vector[3] factors_1;
  array[6] int rows_2;
  array[6] int rows_3;
  vector[6] weights_4;
}
parameters {
  real slope;
  ordered[2] cuts;
}
model {
  slope ~ normal(0, 1);
  cuts ~ normal(0, 2);
  // The likelihood, compiled for these data: each distinct row once.
  target += dot_product(weights_4, log1p_exp((-cuts)[rows_2] + (factors_1 * slope)[rows_3]))
      + 48.0 * log1m_exp(cuts[1] + -cuts[2]) + -48.0 * sum(cuts) + 96.0 * slope;
}
