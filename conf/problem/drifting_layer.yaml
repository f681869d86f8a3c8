# A thin layer that is fed at 0 and closed at its other side, with a flow through it.
dim: 1
horizon: 0.01
diffusion: {kind: brownian, sigma: sqrt(0.02), drift: -0.2}
domain: {kind: box, low: 0, high: 0.02}
boundary: {kind: faces, low: 1, high: reflecting}
nonlinearity: 0
terminal: 0
x0: 0.01
