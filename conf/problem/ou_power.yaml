# The paper's section 6, with powers of u; c scales them both.
dim: 1
horizon: 1
diffusion: {kind: ornstein_uhlenbeck, rate: 1, mean: 1, sigma: 0.5}
params: {a: 1, c: 1}
nonlinearity: c * (0.2 * u^2 + 0.3 * u^3)
terminal: a * max(mean(x) - 1, 0)
x0: 1
