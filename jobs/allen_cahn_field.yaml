# The Allen–Cahn equation on 1,024 points, from one phase to the other.
sde: {name: allen_cahn_field, points: 1024}
horizon: 4.0
steps: 64
start: -1
end: {point: 1}
