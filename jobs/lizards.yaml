# A trait with two optima on a simulated tree of 60 species, each with one to three specimens.
sde: {factory: optima.py:optima, low: 2.8, high: 5.3, pull: 3.0, sigma: 0.7}
tree:
  file: lizards.nwk
  tips: lizards.csv
  noise: {gaussian: {sd: 0.1}}
start: 3.5
fit: {sde.low: {}, sde.high: {}, sde.sigma: {low: 0}}
