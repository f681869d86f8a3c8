# The paper's section 5.2: f = k(t, x) + c u (b . Du), with k chosen so that the solution is known.
dim: 20
horizon: 1
diffusion: {kind: brownian, sigma: 1 / sqrt(d)}
params:
  alpha: 0.2
  c: 0.15
  b: (1 + (1 + arange(d)) / d) / d
  growth: exp(alpha * (T - t))
  k: cos(sum(x)) * (alpha + 1/2 + c * sum(b) * sin(sum(x)) * growth) * growth
nonlinearity: k + c * u * dot(b, Du)
terminal: cos(sum(x))
x0: 0.5
exact: cos(sum(x)) * growth
