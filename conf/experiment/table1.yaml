# @package _global_
defaults:
  - override /problem: cos
  - override /strategy: plain

study:
  kind: table
  title: 'Table 1: the cosine problem, with and without its nonlinear term'
  sizes: [96000]
  runs: 50
  cases:
    d5:
      label: d = 5
      problem: {dim: 5}
      paper: -0.97851
    d5_linear:
      label: d = 5, linear
      problem: {dim: 5, nonlinearity: k}
      paper: -1.0436
    d10:
      label: d = 10
      problem: {dim: 10}
      paper: 0.34646
    d10_linear:
      label: d = 10, linear
      problem: {dim: 10, nonlinearity: k}
      paper: 0.3106
    d20:
      label: d = 20
      problem: {dim: 20}
      paper: -1.0248
    d20_linear:
      label: d = 20, linear
      problem: {dim: 20, nonlinearity: k}
      paper: -0.9661
