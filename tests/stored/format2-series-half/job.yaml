sde: {name: brownian, dim: 1, sigma: 1.0}
steps: 4
series: {file: inputs/series/y.csv}
fit:
  sde.sigma: {low: 0.0}
likelihood: {particles: 16, groups: 4, starts: 2, profiles: false}
seed: 1
dtype: float64
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
