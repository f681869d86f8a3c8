# Bratu's equation, u'' + c exp(u) = 0. It has no solution for c above 3.5138.
dim: 1
horizon: inf
diffusion: {kind: brownian, sigma: sqrt(2)}
params: {c: 2}
domain: {kind: box, low: 0, high: 1}
nonlinearity: c * exp(u)
terminal: 0
x0: 0.5
