sde: {name: kunita, nugget: 0.003, displacements: false, width: 0.2, amplitude: 0.4}
horizon: 1.0
steps: 16
start: {file: inputs/start/pinch.tps, specimen: before}
end: {file: inputs/end/pinch.tps, specimen: after}
seed: 1
method: weighted
dtype: float32
shapes: {encoding: cp1252, align: false, noise: 0.02, closed: false, scale: true}
data: {paths: 4096, shard_paths: 256, substeps: 1, tilt: none}
network: {kind: pairs, width: 32, depth: 2, guide: true}
train: {steps: 1000, batch: 1024, learning_rate: 0.003, steps_per_dispatch: 20, checkpoint_seconds: 20.0}
rounds: {count: 16, paths: 128, shard_paths: 128, steps: 32, learning_rate: 0.02,
  width: 16, depth: 1}
sampler: {}
evaluate: {samples: 4096, refine: 1}
resources: {patience: 600.0}
tracking:
  uri: none
  experiment: bridges
  tags: {}
