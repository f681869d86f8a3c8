# A bond under the short rate of Cox, Ingersoll and Ross.
dim: 1
horizon: 5
diffusion:
  kind: euler
  drift: kappa * (theta - x)
  sigma: s * sqrt(max(x, 0))
params:
  kappa: 0.5
  theta: 0.04
  s: 0.15
  gamma: sqrt(kappa^2 + 2 * s^2)
  grown: exp(gamma * (T - t)) - 1
  below: (gamma + kappa) * grown + 2 * gamma
nonlinearity: -x * u
terminal: 1
x0: 0.03
exact: (2 * gamma * exp((gamma + kappa) * (T - t) / 2) / below)^(2 * kappa * theta / s^2) * exp(-2 * grown / below * x)
