# Fisher-KPP in a box with no flux. Deep splitting gives 0.99133 at x0.
dim: 10
horizon: 1
diffusion: {kind: brownian, sigma: 0.1}
domain: {kind: box, low: -0.5, high: 0.5}
boundary: reflecting
nonlinearity: u * (1 - u)
terminal: exp(-norm2(x) / 4)
x0: 0
