# A manufactured solution with a gradient term, in a box with its own values on the boundary.
dim: 5
horizon: 0.5
diffusion: {kind: brownian, sigma: 1}
params:
  s: sum(x) / sqrt(d) + 0.5
  w: exp((t - T) / 2) * cos(s)
  slope: -exp((t - T) / 2) * sin(s) / sqrt(d)
domain: {kind: box, low: -1, high: 1}
boundary: w
nonlinearity: u * mean(Du) - w * slope
terminal: w
x0: 0
exact: w
