sde: {name: maier_stein, beta: 6.0, epsilon: 0.2}
horizon: 2.0
steps: 24
start: [-1.0, 0.0]
end:
  observed:
    coordinates: [0, 1]
    value: [1.0, 0.0]
    sd: [0.1, 0.0]
seed: 1
method: weighted
dtype: float32
data: {paths: 262144, shard_paths: 8192, tilt: auto}
network: {kind: mlp, width: 64, depth: 3, guide: true}
train: {steps: 4000, batch: 1024, learning_rate: 0.003, steps_per_dispatch: 50, checkpoint_seconds: 20.0}
rounds: {count: 12, paths: 64, shard_paths: 32, steps: 12, width: 8, depth: 2}
sampler: {}
evaluate: {samples: 256, refine: 1}
resources: {patience: 600.0}
tracking:
  uri: none
  experiment: bridges
  tags: {}
