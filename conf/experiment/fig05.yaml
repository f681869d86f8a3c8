# @package _global_
defaults:
  - /case@study.cases.a: a
  - /case@study.cases.b: b
  - /case@study.cases.c: c
  - _self_
  - override /problem: ou_burgers

problem:
  dim: 1
  params: {c: 0.15}
study:
  title: 'Figure 5: d = 1, f = 0.15 u Du'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
