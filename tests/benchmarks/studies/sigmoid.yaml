title: A sigmoid Emax fit, 216 subjects on four doses
settings: {trials: 1000, n: 54}
model: |
  effect ~ normal(1 / (1 + (50 / dose)^3), 1)
design:
  arms: {d0: {n: n, dose: 0}, d25: {n: n, dose: 25}, d50: {n: n, dose: 50}, d150: {n: n, dose: 150}}
analyses:
  curve:
    method: dose_response
    endpoint: effect
    predictor: dose
    models: [sigmoid_emax]
    bounds: {ed50: [0.15, 225], hill: [0.5, 10]}
compute: {replicates: trials}
