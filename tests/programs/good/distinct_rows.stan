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
  // The loop over n is vectorised.
  rating ~ ordered_logistic(slope * dose, cuts);
}
