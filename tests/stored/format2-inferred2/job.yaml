sde: {name: double_well, dim: 2, stiffness: 3.0, sigma: 0.7}
steps: 16
series: {file: inputs/series/xy.csv}
fit:
  sde.sigma: {low: 0.0}
likelihood: {particles: 32, groups: 4, starts: 1}
seed: 1
dtype: float64
rounds: {count: 12, paths: 64, width: 8, depth: 2}
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
