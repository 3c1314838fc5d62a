# OU with noise that changes with the time.
sde: {name: seasonal}
horizon: 1.0
steps: 100
start: 1.0
end: {point: 1.0}
seed: 1
