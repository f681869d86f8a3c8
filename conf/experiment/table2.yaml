# @package _global_
defaults:
  - override /problem: cos
  - override /strategy: plain

workers: 1
study:
  kind: table
  title: 'Table 2: seconds on one core for runs of 96000 trees (the paper made 1000)'
  sizes: [96000]
  runs: 100
  unit: d5
  cases:
    d5: {label: d = 5, problem: {dim: 5}, paper: 550}
    d10: {label: d = 10, problem: {dim: 10}, paper: 717}
    d20: {label: d = 20, problem: {dim: 20}, paper: 956}
