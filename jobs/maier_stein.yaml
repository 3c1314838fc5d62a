# A crossing that takes either of two mirrored routes.
sde: {name: maier_stein}
horizon: 8.0
steps: 200
start: [-1, 0]
end: {point: [1, 0]}
seed: 1
