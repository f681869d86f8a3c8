# @package _global_
defaults:
  - override /problem: cos
  - override /strategy: plain

problem: {dim: 20}
study:
  title: The cosine problem, d = 20
  sizes: [1500, 6000, 24000, 96000]
  runs: 500
