# The mean time to leave the unit ball, from half its radius: Laplacian u + 1 = 0.
dim: 3
horizon: inf
diffusion: {kind: brownian, sigma: sqrt(2)}
domain: {kind: ball, radius: 1}
nonlinearity: 1
terminal: 0
x0: 0.5 / sqrt(d)
exact: (1 - norm2(x)) / (2 * d)
