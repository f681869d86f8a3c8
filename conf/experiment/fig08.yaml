# @package _global_
defaults:
  - _self_
  - override /problem: ou_square
  - override /strategy: plain

problem:
  dim: 1
  params: {c: 0.2}
study:
  title: 'Figure 8: d = 1, f = 0.2 Du^2, scheme a'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
  cases:
    k5_t1:
      label: kappa = 0.5, theta = 1
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 1}}
    k5_t25:
      label: kappa = 0.5, theta = 2.5
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 2.5}}
    k5_t5:
      label: kappa = 0.5, theta = 5
      strategy: {kind: plain, lifetime: {shape: 0.5, scale: 5}}
    k4_t25:
      label: kappa = 0.4, theta = 2.5
      strategy: {kind: plain, lifetime: {shape: 0.4, scale: 2.5}}
    k4_t5:
      label: kappa = 0.4, theta = 5
      strategy: {kind: plain, lifetime: {shape: 0.4, scale: 5}}
