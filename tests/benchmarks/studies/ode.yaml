title: Saturable elimination and a turnover marker, 100 subjects on seven doses
settings: {trials: 1000}
model: |
  ka ~ lognormal(0, 0.3)
  volume ~ lognormal(log(20), 0.3)
  vmax ~ lognormal(log(12), 0.3)
  level = body / volume
  d/dt(depot) = -ka * depot
  d/dt(body) = ka * depot - vmax * level / (level + 2)
  d/dt(marker) = 10 - 9 * level / (level + 1.5) - marker / 10
  marker(0) = 100
  final = at(marker, 120)
design:
  arms:
    lower: {n: 50, depot: "doses(90, every=12, count=7)"}
    higher: {n: 50, depot: "doses(100, every=12, count=7)"}
analyses:
  marker: {method: t_test, endpoint: final, arms: [lower, higher]}
compute: {method: simulation, replicates: trials}
