# @package _global_
defaults:
  - override /problem: ou_square
  - override /strategy: plain

problem:
  params: {c: 0.2}
study:
  kind: table
  title: 'Table 3: time for each lifetime law, relative to kappa = 0.5, theta = 2.5'
  sizes: [25000]
  runs: 100
  unit: k5_t25
  cases:
    k5_t1:
      label: kappa = 0.5, theta = 1
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 1}}
      paper: 6.63
    k5_t25:
      label: kappa = 0.5, theta = 2.5
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 2.5}}
      paper: 1
    k5_t5:
      label: kappa = 0.5, theta = 5
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 5}}
      paper: 0.49
    k4_t25:
      label: kappa = 0.4, theta = 2.5
      strategy: {kind: plain, lifetime: {shape: 0.4, scale: 2.5}}
      paper: 2.85
    k4_t5:
      label: kappa = 0.4, theta = 5
      strategy: {kind: plain, lifetime: {shape: 0.4, scale: 5}}
      paper: 1.02
