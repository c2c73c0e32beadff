data {
  // Truncated outcomes, continuous and discrete.
  int N;
  array[N] real delay;
  array[N] int visits;
}
parameters {
  real mu;
}
model {
  mu ~ normal(1, 1);
  delay ~ normal(mu, 1) T[0, ];
  // The loop over n is vectorised.
  if (1 <= N) {
    visits ~ poisson(exp(mu)) T[1, 10];
  }
}
