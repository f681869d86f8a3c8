# The paper's scheme b, for the problems of its section 6.
label: 'b: frozen drift'
strategy: plain
problem:
  diffusion: {kind: frozen_drift, drift: 1 - x, sigma: 0.5}
paper_sizes: [100000, 400000, 1600000]
