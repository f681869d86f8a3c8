# A call on a stock that pays a cash dividend.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: sigma}
params: {r: 0.03, sigma: 0.2, K: 100, cash: 5}
nonlinearity: -r * u
terminal: max(x - K, 0)
events:
  - times: [0.4]
    move: max(x - cash, 0)
x0: 100
