sde: {name: gbm, dim: 1, growth: 0.1, sigma: 0.5}
steps: 4
start: 1.0
tree:
  noise:
    gaussian: {sd: 0.1}
  newick: ((a:0.5,b:0.5):0.5,(c:0.7,d:0.2):0.3);
  tips: inputs/tree/tips.csv
fit:
  sde.sigma: {low: 0.0}
likelihood: {particles: 16, groups: 4, starts: 2}
seed: 1
dtype: float64
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
