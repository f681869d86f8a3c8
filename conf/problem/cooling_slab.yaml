# A slab that is insulated at 0, and cools at 1 by Newton's law.
dim: 1
horizon: 1
diffusion: {kind: brownian, sigma: sqrt(2)}
domain: {kind: box, low: 0, high: 1}
boundary:
  kind: faces
  low: reflecting
  high: {kind: flux, rate: 2}
nonlinearity: 0
terminal: 1
x0: 0
