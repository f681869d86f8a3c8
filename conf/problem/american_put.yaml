# A put that may be exercised at any time, on a stock with the dividend yield q.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r - q, volatility: sigma}
params: {r: 0.06, q: 0, sigma: 0.2, K: 40, payoff: "max(K - x, 0)"}
nonlinearity: -r * u
terminal: payoff
events:
  - payoff: payoff
x0: 36
