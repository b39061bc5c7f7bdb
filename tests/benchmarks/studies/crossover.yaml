title: The power model by REML, 12 subjects in four periods
settings: {trials: 1000}
model: |
  own ~ lognormal(2, 0.3)
  auc ~ lognormal(median=own * dose^1.02, cv=0.15)
design:
  arms:
    first: {n: 3, dose: [10, 30, 100, 300]}
    second: {n: 3, dose: [30, 100, 300, 10]}
    third: {n: 3, dose: [100, 300, 10, 30]}
    fourth: {n: 3, dose: [300, 10, 30, 100]}
analyses:
  slope: {method: power_model, endpoint: auc, predictor: dose}
compute: {replicates: trials}
