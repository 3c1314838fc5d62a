sde: {factory: "models.py:kuramoto"}
horizon: 2.0
steps: 100
start: 0.0
end: {point: [-2.88, -2.36, -1.83, -1.31, -0.79, -0.26, 0.26, 0.79, 1.31, 1.83, 2.36, 2.88]}  # One twist.
