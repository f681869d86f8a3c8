# The paper's scheme c, for the problems of its section 6.
label: 'c: frozen drift, resampling'
strategy: {kind: resampling, selection: multinomial, threshold: 1}
problem:
  diffusion: {kind: frozen_drift, drift: 1 - x, sigma: 0.5}
paper_sizes: [100000, 400000, 1600000]
