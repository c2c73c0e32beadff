data {
  int N;
  int J;
  array[N] int group;
  vector[J] founded;
  array[N] int y;
  int effect_level_1_count;
  vector[effect_level_1_count] effect_level_1_inverse_sds;
  vector[effect_level_1_count] effect_level_1_centres;
}
transformed data {
  // HMC moves `effect` plus the fixed effects that are constant in its groups.
  // `effect_level` is partly centred by a pilot run: HMC moves `effect_level_1_raw` in its place.
  vector[J] effect_level_1_inverse_sds_shaped = rep_vector(0, J);
  if (rows(effect_level_1_inverse_sds) > 0) {
    effect_level_1_inverse_sds_shaped = effect_level_1_inverse_sds[1:J];
  }
  vector[J] effect_level_1_centres_shaped = rep_vector(0, J);
  if (rows(effect_level_1_centres) > 0) {
    effect_level_1_centres_shaped = effect_level_1_centres[1:J];
  }
}
parameters {
  // HMC moves `effect` plus the fixed effects that are constant in its groups.
  vector[J] effect_level_1_raw;
  real a;
  real b;
  real<lower=0> tau;
}
transformed parameters {
  // HMC moves `effect` plus the fixed effects that are constant in its groups.
  // `effect_level` is partly centred by a pilot run: HMC moves `effect_level_1_raw` in its place.
  vector[J] standard;
  vector[J] effect;
  {
    vector[J] effect_shift = a + founded * b;
    standard = effect_level_1_raw;
    if (effect_level_1_count > 0) {
      vector[J] ratio = tau * effect_level_1_inverse_sds_shaped;
      vector[J] shrink = inv_sqrt(1 + square(ratio));
      standard = shrink .* (effect_level_1_raw
          + shrink .* ratio
              .* (effect_level_1_inverse_sds_shaped .* (effect_level_1_centres_shaped - effect_shift)));
    }
    effect = effect_shift + tau * standard - effect_shift;
  }
}
model {
  a ~ normal(0, 5);
  b ~ normal(0, 1e-5);
  tau ~ exponential(1);
  // HMC moves `effect` plus the fixed effects that are constant in its groups.
  // `effect_level` is partly centred by a pilot run: HMC moves `effect_level_1_raw` in its place.
  if (effect_level_1_count > 0) {
    vector[J] ratio_2 = tau * effect_level_1_inverse_sds_shaped;
    vector[J] shrink_2 = inv_sqrt(1 + square(ratio_2));
    real term = sum(log(shrink_2));
    target += term;
  }
  real term_2 = std_normal_lpdf(standard |);
  target += term_2;
  y ~ bernoulli_logit(a + b * founded[group] + effect[group]);
}
generated quantities {
  // HMC moves `effect` plus the fixed effects that are constant in its groups.
  // `effect_level` is partly centred by a pilot run: HMC moves `effect_level_1_raw` in its place.
  vector[J] effect_level_1_location;
  {
    vector[J] effect_shift = a + founded * b;
    effect_level_1_location = effect_shift;
  }
  real effect_level_1_scale = tau;
}
