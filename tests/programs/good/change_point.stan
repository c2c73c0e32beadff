data {
  // Shows change-points.
  int T;
  array[T] int y;
}
transformed data {
  // `week` is summed out over its states.
  array[T - 1] real week_lp = rep_array(0.0, T - 1);
  array[max(T - 1, 0)] real week_lp_2;
  // Each row has two values over the states of `week_state`, so running sums add them up.
  if (2 <= T) {
    // The loop over week_state is vectorised.
    vector[max(T - 1, 0)] week_state_part_by_week_state;
    for (week_state in 2:T) {
      week_state_part_by_week_state[week_state - 1] = week_state >= 2 && week_state <= T
          ? discrete_range_lpmf(week_state | 2, T) : -1e30;
    }
    if (2 <= T) {
      array[T - 1] real week_lp_3 = to_array_1d(to_vector(week_lp) + week_state_part_by_week_state);
      week_lp_2 = week_lp_3;
    }
  }
}
parameters {
  real<lower=0> before;
  real<lower=0> after;
}
model {
  before ~ exponential(1);
  after ~ exponential(1);
  // `week` is summed out over its states.
  array[T - 1] real week_lp_4 = rep_array(0.0, T - 1);
  // Each row has two values over the states of `week_state`, so running sums add them up.
  if (2 <= T) {
    vector[T - 2 + 1] before_2 = rep_vector(0, T - 2 + 1);
    vector[T - 2 + 1] after_2 = before_2;
    for (t in 1:T) {
      int below = max(min(t + 1 - 2, T - 2 + 1), 0);
      if (below > 0) {
        before_2[T - 2 + 1 + 1 - below] += poisson_lpmf(y[t] | t < 2 ? before : after);
      }
      if (below < T - 2 + 1) {
        after_2[below + 1] += poisson_lpmf(y[t] | t < T ? before : after);
      }
    }
    // The loop over week_state is vectorised.
    if (2 <= T) {
      week_lp_4 = to_array_1d(
          to_vector(week_lp_2) + (reverse(cumulative_sum(before_2)) + cumulative_sum(after_2)));
    }
  }
  // An impossible state counts as -1e30, since minus infinity would make the gradient NaN.
  real marginal = log_sum_exp(week_lp_4);
  target += marginal;
  target += log(marginal > -1e29);
}
generated quantities {
  // Draws `week` from the exact conditional.
  int week;
  {
    // `week` is summed out over its states.
    array[T - 1] real week_lp_4 = rep_array(0.0, T - 1);
    // Each row has two values over the states of `week_state`, so running sums add them up.
    if (2 <= T) {
      vector[T - 2 + 1] before_2 = rep_vector(0, T - 2 + 1);
      vector[T - 2 + 1] after_2 = before_2;
      for (t in 1:T) {
        int below = max(min(t + 1 - 2, T - 2 + 1), 0);
        if (below > 0) {
          before_2[T - 2 + 1 + 1 - below] += poisson_lpmf(y[t] | t < 2 ? before : after);
        }
        if (below < T - 2 + 1) {
          after_2[below + 1] += poisson_lpmf(y[t] | t < T ? before : after);
        }
      }
      // The loop over week_state is vectorised.
      if (2 <= T) {
        week_lp_4 = to_array_1d(
            to_vector(week_lp_2) + (reverse(cumulative_sum(before_2)) + cumulative_sum(after_2)));
      }
    }
    vector[T - 1] lp_by_state;
    for (week_state in 2:T) {
      lp_by_state[week_state - 1] = week_lp_4[week_state - 1];
    }
    // `categorical_rng` is respelt, so that it takes a mean of 0 or a certain outcome.
    week = categorical_rng(softmax(lp_by_state) + 0) + 1;
  }
}
