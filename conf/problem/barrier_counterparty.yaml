# A forward that is knocked out at a lower barrier, with counterparty risk.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: s}
params: {r: 0.05, s: 0.2, K: 125, B: 90, beta: 0.03}
domain: {kind: box, low: B, high: inf}
nonlinearity: -r * u + beta * (max(u, 0) - u)
terminal: x - K
x0: 100
