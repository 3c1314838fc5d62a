sde: {factory: 'inputs/model/model.py:build', rate: 0.5}
horizon: 1.0
steps: 4
start: 0.0
end:
  point: [0.5, -0.5]
seed: 1
method: weighted
dtype: float32
data: {paths: 128, shard_paths: 64, substeps: 2, tilt: 1.0}
network: {kind: mlp, width: 4, depth: 2, guide: true}
train: {steps: 20, batch: 64, learning_rate: 0.003, steps_per_dispatch: 10, checkpoint_seconds: 20.0}
evaluate: {samples: 16, refine: 1}
resources: {}
tracking:
  uri: none
  experiment: bridges
  tags: {}
