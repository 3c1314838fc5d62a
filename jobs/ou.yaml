# The main job: the Ornstein–Uhlenbeck bridge in 32 dimensions.
sde: {name: ou, dim: 32}
horizon: 1.0
steps: 100
start: 1.0
end: {point: 1.0}
seed: 1
