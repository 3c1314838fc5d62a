# From the deepest well of a stiff surface to the second, through a third on the way.
sde: {name: mueller_brown}
horizon: 0.0275
steps: 275
start: [-0.558, 1.442]
end: {point: [0.623, 0.028]}
seed: 1
