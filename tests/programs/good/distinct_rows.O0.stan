data {
  // Shows distinct-rows.
  int N;
  array[N] int rating;
  vector[N] dose;
}
parameters {
  real slope;
  ordered[2] cuts;
}
model {
  slope ~ normal(0, 1);
  cuts ~ normal(0, 2);
  for (n in 1:N) {
    rating[n] ~ ordered_logistic(slope * dose[n], cuts);
  }
}
