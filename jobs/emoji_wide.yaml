# The two faces under a wide kernel, so that neighbouring landmarks move together.
sde: {name: kunita, width: 0.15, amplitude: 0.12}
start: {file: faces.tps, specimen: sad}
end: {file: faces.tps, specimen: smiling}
shapes: {points: 30, closed: [true, true, true, false]}
