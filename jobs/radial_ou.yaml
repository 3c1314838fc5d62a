# The radial OU process, whose drift is singular at zero.
sde: {name: radial_ou}
horizon: 1.0
steps: 100
start: 1.5
end: {point: 2.5}
seed: 1
