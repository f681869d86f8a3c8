# @package _global_
defaults:
  - override /problem: allen_cahn

study:
  title: Allen-Cahn, d = 100, T = 0.3
  sizes: [1024, 4096, 16384, 65536]
  runs: 32
