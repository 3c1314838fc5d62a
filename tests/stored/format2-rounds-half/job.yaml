sde: {name: double_well, dim: 1, stiffness: 5.0, sigma: 1.0}
horizon: 1.0
steps: 20
start: -1.0
end: {point: 1.0}
seed: 1
method: weighted
dtype: float32
data: {paths: 512, shard_paths: 256, substeps: 2, tilt: 1.0}
network: {kind: mlp, width: 8, depth: 1, guide: true}
train: {steps: 10, batch: 32, learning_rate: 0.003, steps_per_dispatch: 10, checkpoint_seconds: 20.0}
rounds: {count: 24, paths: 64, shard_paths: 32, steps: 12, width: 16, depth: 2}
sampler: {}
evaluate: {samples: 4096, refine: 1}
resources: {patience: 600.0}
tracking:
  uri: none
  experiment: bridges
  tags: {}
