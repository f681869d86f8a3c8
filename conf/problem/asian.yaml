# A call on the continuous arithmetic average. x is the spot and its integral so far.
dim: 2
horizon: 0.25
diffusion:
  kind: euler
  drift: ["r * x[0]", "x[0]"]
  sigma: [["s * x[0]"], [0]]
params: {r: 0.02, s: 0.5, K: 120}
nonlinearity: -r * u
terminal: max(x[1] / T - K, 0)
x0: [120, 0]
