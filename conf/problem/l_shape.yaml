# Laplacian u + 1 = 0 on a square without one of its quarters.
dim: 2
horizon: inf
diffusion: {kind: brownian, sigma: sqrt(2)}
domain:
  kind: difference
  of:
    - {kind: box, low: -1, high: 1}
    - {kind: box, low: 0, high: 1}
nonlinearity: 1
terminal: 0
x0: -0.5
