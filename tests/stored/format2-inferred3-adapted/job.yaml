sde: {factory: 'inputs/model/dosed.py:dosed', sigma: 0.8, power: 1}
steps: 36
start: 1.0
series:
  noise:
    gaussian: {sd: 0.1}
  file: inputs/series/y.csv
likelihood: {particles: 64, groups: 4}
seed: 1
dtype: float64
resources: {patience: 600}
tracking:
  experiment: bridges
  tags: {}
