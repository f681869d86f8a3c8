format: 1
dim: 2
horizon: 1/2
diffusion: {kind: brownian, sigma: [[1, 0.5], [0, 1]], drift: [0.2, -0.1]}
params:
  a: [1, -1]
  c: 0.3
  phase: dot(a, x) + 0.3 * (T - t)
  wave: cos(phase) * exp(-5 * (T - t) / 8)
nonlinearity: c * u * Du[0] + c * wave * sin(phase) * exp(-5 * (T - t) / 8)
terminal: cos(dot(a, x))
x0: [0.5, 0]
exact: wave
