sde: {name: kunita, nugget: 0.003, displacements: false, width: 0.07071067811865477,
  amplitude: 0.12891462252513217}
horizon: 1.0
steps: 4
start: {file: inputs/start/leaves.tps, specimen: young}
end: {file: inputs/end/leaves.tps, specimen: old}
seed: 1
method: weighted
dtype: float32
shapes: {align: true, closed: true, scale: true, encoding: cp1252}
data: {paths: 128, shard_paths: 64, substeps: 1, tilt: none}
network: {kind: pairs, width: 4, depth: 2, guide: true}
train: {steps: 20, batch: 16, learning_rate: 0.003, steps_per_dispatch: 10, checkpoint_seconds: 20.0}
sampler: {}
evaluate: {samples: 64, refine: 1}
resources: {}
tracking:
  uri: none
  experiment: bridges
  tags: {}
