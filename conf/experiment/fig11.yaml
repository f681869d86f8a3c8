# @package _global_
defaults:
  - /case@study.cases.a: a
  - /case@study.cases.b: b
  - /case@study.cases.c: c
  - _self_
  - override /problem: ou_square

problem:
  dim: 2
  params: {c: 0.04}
study:
  title: 'Figure 11: d = 2, f = 0.04 sum(Du)^2'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
