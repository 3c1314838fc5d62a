sde: {factory: "models.py:schloegl"}
horizon: 6.0
steps: 200
start: 85
end: {point: 565}
