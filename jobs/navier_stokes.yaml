# A plane flow from a few vortices, seen at the end by 16 sensors. The data are invented.
sde: {name: navier_stokes, points: 64}
steps: 40
start: {file: vortices.npy}
end: {observed: {file: vortex_sensors.csv, sd: 0.05}}
