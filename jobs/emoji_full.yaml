# The shape experiment with the paper's budget, 409,600 paths, for a cluster.
sde:
  name: kunita
  width: 0.04
  amplitude: 0.1085  # The paper's kernel height 1/width, times the area of a grid cell.
  nugget: 0.0
  grid: 50
  extent: [-1.5, 1.5]
  displacements: true
start: {file: faces.tps, specimen: sad}
end: {file: faces.tps, specimen: smiling}
shapes: {points: 30, closed: [true, true, true, false]}
data: {paths: 409600, shard_paths: 1024}
network: {kind: operator, width: 32}
# The paper takes 3,200 steps of 128 whole paths, which are 12,800 points.
train: {steps: 3200, batch: 12800, steps_per_dispatch: 8}
evaluate: {points: 80, samples: 4096}
