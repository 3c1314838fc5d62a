sde: {factory: "models.py:three_holes"}
horizon: 4.0
steps: 200
start: [-1.05, -0.04]
end: {point: [1.05, -0.04]}
