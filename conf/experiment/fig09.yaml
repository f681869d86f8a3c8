# @package _global_
defaults:
  - /case@study.cases.a: a
  - /case@study.cases.d: d
  - _self_
  - override /problem: ou_square

problem:
  dim: 1
  params: {c: 0.2}
study:
  title: 'Figure 9: d = 1, f = 0.2 Du^2'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
