# A logistic population, fitted to simulated counts.
sde: {factory: counts.py:logistic, rate: 0.5, capacity: 300, sigma: 0.3}
series:
  file: counts.csv
  time: date
  columns: {count: 0}
  noise: poisson
start: 20
fit:
  sde.rate: {low: 0}
  sde.capacity: {low: 0}
  sde.sigma: {low: 0}
  start: {low: 0}
