# The Allen-Cahn equation.
dim: 100
horizon: 0.3
diffusion: {kind: brownian, sigma: sqrt(2)}
params: {a: 0.4}
nonlinearity: u - u^3
terminal: 1 / (2 + a * norm2(x))
x0: 0
