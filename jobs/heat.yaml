# A heat equation on a square, seen at the end by 64 sensors. The data are invented.
sde: {name: heat, points: 64}
steps: 20
start: 0
end: {observed: {file: heat_sensors.csv, sd: 0.05}}
