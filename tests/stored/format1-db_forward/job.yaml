sde: {name: benes, dim: 1, rotate: false}
horizon: 1.0
steps: 4
start: 1.0
end: {point: 0.0}
seed: 1
method: db_forward
dtype: float32
data: {paths: 128, shard_paths: 64, tilt: auto}
network: {kind: mlp, width: 4, depth: 2, guide: true}
train: {steps: 16, batch: 16, learning_rate: 0.01, steps_per_dispatch: 4, checkpoint_seconds: 20.0}
sampler: {}
evaluate: {samples: 64, refine: 1}
resources: {}
tracking:
  uri: none
  experiment: bridges
  tags: {}
