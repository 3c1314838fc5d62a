sde: {name: benes, dim: 1, rotate: false}
horizon: 1.0
steps: 4
start: 1.0
end: {point: 0.0}
seed: 1
method: weighted
dtype: float32
data: {paths: 256, shard_paths: 128, tilt: auto}
network: {kind: mlp, width: 4, depth: 2, guide: true}
train: {steps: 80, batch: 64, learning_rate: 0.003, steps_per_dispatch: 10, checkpoint_seconds: 0.0}
sampler: {}
evaluate: {samples: 64, refine: 1}
resources: {}
tracking:
  uri: none
  experiment: bridges
  tags: {}
