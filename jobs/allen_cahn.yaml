# A field on a ring flips, beginning at any site and any time.
sde: {name: allen_cahn}
horizon: 4.0
steps: 200
start: -1
end: {point: 1}
seed: 1
