# @package _global_
defaults:
  - /case@study.cases.a: a
  - /case@study.cases.b: b
  - /case@study.cases.c: c
  - _self_
  - override /problem: ou_power

problem:
  dim: 1
study:
  title: 'Figure 4: d = 1, f = 0.2 u^2 + 0.3 u^3'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
