# @package _global_
defaults:
  - /case@study.cases.a: a
  - /case@study.cases.d: d
  - _self_
  - override /problem: ou_square

problem:
  dim: 2
  params: {c: 0.05, a: 2}
study:
  title: 'Figure 14: d = 2, f = 0.05 sum(Du)^2, g doubled'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
