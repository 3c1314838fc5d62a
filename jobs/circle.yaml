# The paper's Brownian motion conditioned to end on a circle.
sde: {name: brownian, dim: 2}
horizon: 1.0
steps: 100
start: 0.0
end: {weighted_by: {circle: {radius: 3.0}}}
seed: 1
