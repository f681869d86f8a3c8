# @package _global_
defaults:
  - d5_cos
  - _self_

study:
  title: 'Figure 1: the cosine problem, d = 5'
