sde: {name: double_well, dim: 2, stiffness: 3.0, sigma: 0.7}
steps: 16
series: {file: inputs/series/xy.csv}
likelihood: {particles: 32, groups: 4}
seed: 1
dtype: float64
rounds: {count: 20, paths: 256, width: 16}
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
