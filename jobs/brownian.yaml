# The Brownian bridge in the plane.
sde: {name: brownian, dim: 2}
horizon: 1.0
steps: 100
start: 0.0
end: {point: 1.0}
seed: 1
