# The travelling wave of the Allen-Cahn equation in a ball, with its own values on the boundary.
dim: 10
horizon: 0.3
diffusion: {kind: brownian, sigma: 1}
params:
  wave: -1/2 - tanh(3 * (T - t) / 4 - sum(x) / (2 * sqrt(d))) / 2
domain: {kind: ball, radius: 2}
boundary: wave
nonlinearity: u - u^3
terminal: wave
x0: 0
exact: wave
