# The paper's section 6, with a Burgers term.
dim: 1
horizon: 1
diffusion: {kind: ornstein_uhlenbeck, rate: 1, mean: 1, sigma: 0.5}
params: {a: 1, c: 0.15}
nonlinearity: c * u * sum(Du)
terminal: a * max(mean(x) - 1, 0)
x0: 1
