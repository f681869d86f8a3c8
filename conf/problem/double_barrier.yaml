# A call that is knocked out at a lower and at an upper barrier.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: s}
params: {r: 0.05, s: 0.2, K: 100, L: 80, U: 130}
domain: {kind: box, low: L, high: U}
nonlinearity: -r * u
terminal: max(x - K, 0)
x0: 100
