# One OU score for every end point from −1 to 1.
sde: {name: ou, dim: 1}
horizon: 1.0
steps: 100
start: 1.0
end: {range: {low: -1.0, high: 1.0}}
seed: 1
