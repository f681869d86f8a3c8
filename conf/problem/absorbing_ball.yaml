# A reaction of second order in the unit ball, which is fed through its sphere: Laplacian u = u^2.
dim: 3
horizon: inf
diffusion: {kind: brownian, sigma: sqrt(2)}
domain: {kind: ball, radius: 1}
boundary: 1
nonlinearity: -u^2
terminal: 1
x0: 0
