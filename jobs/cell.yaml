# The paper's cell model, bridged to one of its three fates.
sde: {name: cell}
horizon: 2.0
steps: 100
start: [0.1, 0.1]
end: {point: [1.5, 0.2]}
seed: 1
