# Geometric Brownian motion, whose noise depends on the state.
sde: {name: gbm}
horizon: 1.0
steps: 100
start: 1.0
end: {point: 2.0}
seed: 1
