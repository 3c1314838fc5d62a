# A rare crossing from one well to the other.
sde: {name: double_well}
horizon: 1.0
steps: 100
start: -1.0
end: {point: 1.0}
seed: 1
