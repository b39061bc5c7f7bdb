title: Logistic exposure-response regression, 200 subjects
settings: {trials: 1000}
model: |
  exposure ~ normal(0, 0.5)
  responds ~ bernoulli(expit(0.8 * exposure - 0.5))
design:
  arms: {treated: {n: 200}}
analyses:
  slope: {method: regression, family: logistic, endpoint: responds, predictor: exposure}
compute: {replicates: trials}
