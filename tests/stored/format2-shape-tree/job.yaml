sde: {name: kunita, nugget: 0.003, displacements: false, width: 0.6, amplitude: 0.2,
  grid: 0}
steps: 4
tree:
  noise:
    gaussian: {sd: 0.1}
  newick: ((a:0.5,b:0.5):0.5,c:0.7);
  tips: inputs/tree/tips.tps
likelihood: {particles: 16, groups: 4}
seed: 1
dtype: float64
shapes: {encoding: cp1252, align: false, closed: false, scale: true}
resources: {patience: 600}
tracking:
  uri: none
  experiment: bridges
  tags: {}
