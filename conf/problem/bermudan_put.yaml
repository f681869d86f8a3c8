# A put that may be exercised on any of n dates.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: sigma}
params: {r: 0.06, sigma: 0.2, K: 40, n: 50, payoff: "max(K - x, 0)"}
nonlinearity: -r * u
terminal: payoff
events:
  - payoff: payoff
    times: T * (1 + arange(n)) / n
x0: 36
