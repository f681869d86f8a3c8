# Steering Brownian motion towards 0 for ever, with quadratic costs that are discounted at the rate 1.
dim: 50
horizon: inf
diffusion: {kind: brownian, sigma: 1}
nonlinearity: norm2(x) / 2 - u - norm2(Du) / 2
terminal: 0
x0: 0.5
exact: (sqrt(5) - 1) / 4 * (norm2(x) + d)
