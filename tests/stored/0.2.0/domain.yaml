# u = wave in a box, with an f that is no polynomial.
format: 1
dim: 2
horizon: 0.4
diffusion: {kind: brownian, sigma: 1}
params:
  wave: cos(x[0] + x[1] / 2) * exp(-5 * (T - t) / 8)
domain: {kind: box, low: [-1, -inf], high: [1.5, inf]}
boundary: wave
nonlinearity: sin(u) - sin(wave)
terminal: wave
x0: [0.5, 0.2]
exact: wave
