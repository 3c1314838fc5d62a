sde: {factory: 'inputs/model/wells.py:wells', pull: 1.0, sigma: 0.6}
steps: 8
start: -1.0
series:
  noise:
    gaussian: {sd: 0.1}
  file: inputs/series/y.csv
fit:
  sde.sigma: {low: 0.0, high: 0.9}
  start: {}
likelihood:
  particles: 16
  groups: 4
  starts: 2
  profiles: [start]
seed: 1
dtype: float64
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
