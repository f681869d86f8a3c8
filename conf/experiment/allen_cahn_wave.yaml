# @package _global_
defaults:
  - override /problem: allen_cahn_wave

study:
  title: The Allen-Cahn wave, d = 10, T = 0.3
  sizes: [1024, 4096, 16384, 65536]
  runs: 32
