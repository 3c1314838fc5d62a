# The Beneš SDE: non-linear, with a known bridge. Try sde.dim=32 sde.rotate=true.
sde: {name: benes, dim: 1, rotate: false}
horizon: 1.0
steps: 100
start: 1.0
end: {point: 1.0}
seed: 1
