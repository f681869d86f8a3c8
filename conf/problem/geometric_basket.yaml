# A put on the geometric mean of unequal assets, which may be exercised on any of n dates.
dim: 20
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: 0.15 + 0.01 * arange(d), correlation: rho}
params: {r: 0.05, rho: 0.3, K: 100, n: 10, payoff: "max(K - exp(mean(log(x))), 0)"}
nonlinearity: -r * u
terminal: payoff
events:
  - payoff: payoff
    times: T * (1 + arange(n)) / n
x0: 100
