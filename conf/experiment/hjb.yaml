# @package _global_
defaults:
  - override /problem: hjb

study:
  title: Hamilton-Jacobi-Bellman, d = 100, c = 1
  sizes: [1024, 4096, 16384, 65536]
  runs: 32
