# @package _global_
defaults:
  - _self_
  - override /problem: ou_square
  - override /strategy: plain

problem:
  dim: 2
study:
  title: 'Figure 12: d = 2, f = c sum(Du)^2, scheme a'
  sizes: [1562, 6250, 25000, 100000]
  paper_sizes: [1562, 6250, 25000, 100000, 400000]
  runs: 64
  cases:
    c05: {label: c = 0.05, problem: {params: {c: 0.05}}}
    c1: {label: c = 0.1, problem: {params: {c: 0.1}}}
    c2: {label: c = 0.2, problem: {params: {c: 0.2}}}
