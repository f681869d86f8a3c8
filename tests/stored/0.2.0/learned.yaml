# The Allen-Cahn wave at its front, over a horizon that needs a network.
format: 1
dim: 1
horizon: 5
diffusion: {kind: brownian, sigma: 1}
params:
  wave: -1/2 - tanh(3 * (T - t) / 4 - x / 2) / 2
nonlinearity: u - u^3
terminal: wave
x0: 7.5
exact: wave
