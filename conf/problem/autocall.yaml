# A note that is paid back with a coupon at the end of the first quarter in which it is at par.
dim: 1
horizon: 1
diffusion: {kind: geometric_brownian, drift: r, volatility: sigma}
params: {r: 0.03, sigma: 0.2, coupon: 8, B: 70}
nonlinearity: -r * u
terminal: where(x < B, x, 100)
events:
  - times: T * (1 + arange(4)) / 4
    value: where(x >= 100, 100 + coupon * t, u)
x0: 100
