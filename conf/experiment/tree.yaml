# @package _global_
defaults:
  - override /problem: cos

problem: {dim: 1, nonlinearity: 0.1 + u + u * Du}
study:
  kind: tree
  title: A sampled tree for f = 0.1 + u + u Du
