# A call on the largest of d assets, which may be exercised on any of n dates.
dim: 5
horizon: 3
diffusion: {kind: geometric_brownian, drift: r - q, volatility: sigma}
params: {r: 0.05, q: 0.1, sigma: 0.2, K: 100, n: 9, payoff: "max(max(x) - K, 0)"}
nonlinearity: -r * u
terminal: payoff
events:
  - payoff: payoff
    times: T * (1 + arange(n)) / n
x0: 100
