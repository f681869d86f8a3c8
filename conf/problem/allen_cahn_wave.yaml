# A travelling wave of the Allen-Cahn equation. At t = 0 its front is at x = 1.5 T / sqrt(d).
dim: 10
horizon: 0.3
diffusion: {kind: brownian, sigma: 1}
params:
  wave: -1/2 - tanh(3 * (T - t) / 4 - sum(x) / (2 * sqrt(d))) / 2
nonlinearity: u - u^3
terminal: wave
x0: 0
exact: wave
