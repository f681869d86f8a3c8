# A put that may be exercised at any time, under Heston's model. x is the spot and its variance.
dim: 2
horizon: 0.25
diffusion: {kind: heston, drift: r, kappa: 5, theta: 0.16, xi: 0.9, rho: 0.1}
params: {r: 0.1, K: 10, payoff: "max(K - x[0], 0)"}
nonlinearity: -r * u
terminal: payoff
events:
  - payoff: payoff
x0: [10, 0.0625]
