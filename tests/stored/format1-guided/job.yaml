sde: {name: benes, dim: 1, rotate: false}
horizon: 1.0
steps: 4
start: 1.0
end: {point: 0.0}
seed: 1
method: guided
dtype: float32
data: {tilt: auto}
network: {width: 4, depth: 2, guide: true}
train: {checkpoint_seconds: 20.0}
sampler: {burn_in: 20}
evaluate: {samples: 64, refine: 1}
resources: {}
tracking:
  uri: none
  experiment: bridges
  tags: {}
