data {
  // Shows change-points.
  int T;
  array[T] int y;
}
parameters {
  real<lower=0> before;
  real<lower=0> after;
}
model {
  before ~ exponential(1);
  after ~ exponential(1);
  // `week` is summed out over its states.
  array[T - 1] real week_lp = rep_array(0.0, T - 1);
  for (week_state in 2:T) {
    week_lp[week_state - 1] += week_state >= 2 && week_state <= T ? discrete_range_lpmf(week_state | 2, T)
        : -1e30;
    for (t in 1:T) {
      week_lp[week_state - 1] += poisson_lpmf(y[t] | t < week_state ? before : after);
    }
  }
  // An impossible state counts as -1e30, since minus infinity would make the gradient NaN.
  real marginal = log_sum_exp(week_lp);
  target += marginal + log(marginal > -1e29);
}
generated quantities {
  // Draws `week` from the exact conditional.
  int week;
  {
    // `week` is summed out over its states.
    array[T - 1] real week_lp = rep_array(0.0, T - 1);
    for (week_state in 2:T) {
      week_lp[week_state - 1] += week_state >= 2 && week_state <= T ? discrete_range_lpmf(week_state | 2, T)
          : -1e30;
      for (t in 1:T) {
        week_lp[week_state - 1] += poisson_lpmf(y[t] | t < week_state ? before : after);
      }
    }
    vector[T - 1] lp_by_state;
    for (week_state in 2:T) {
      lp_by_state[week_state - 1] = week_lp[week_state - 1];
    }
    // `categorical_rng` is respelt, so that it takes a mean of 0 or a certain outcome.
    week = categorical_rng(softmax(lp_by_state) + 0) + 1;
  }
}
