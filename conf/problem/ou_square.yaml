# The paper's section 6, with a squared gradient.
dim: 1
horizon: 1
diffusion: {kind: ornstein_uhlenbeck, rate: 1, mean: 1, sigma: 0.5}
params: {a: 1, c: 0.08}
nonlinearity: c * sum(Du)^2
terminal: a * max(mean(x) - 1, 0)
x0: 1
