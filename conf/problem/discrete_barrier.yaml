# A call that is knocked out if it is at or below a barrier on any of n dates.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: sigma}
params: {r: 0.03, sigma: 0.2, K: 100, B: 90, n: 12}
nonlinearity: -r * u
terminal: max(x - K, 0)
events:
  - times: T * (1 + arange(n)) / n
    value: where(x > B, u, 0)
x0: 100
