# The paper's shape experiment: a sad face to a smiling one, learned on 30 points, drawn on 80.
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
network: {kind: operator}
evaluate: {points: 80}
