title: A simulated two-arm trial under priors, at the default effort
settings: {draws: 2048, n: 150, D: 100}
parameters:
  Emax: normal(1, 0.3)
  EC50: lognormal(median=20, cv=0.5)
model: |
  CL ~ lognormal(median=5, cv=0.4)
  response ~ normal(Emax * dose / (dose + EC50 * CL), 1.5)
design:
  arms: {placebo: {n: n, dose: 0}, active: {n: n, dose: D}}
analyses:
  primary: {method: t_test, endpoint: response, arms: [active, placebo]}
sweep:
  D: [25, 50, 100, 200]
compute: {method: simulation, draws: draws, replicates: 16}
