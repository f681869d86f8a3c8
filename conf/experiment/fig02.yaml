# @package _global_
defaults:
  - d10_cos
  - _self_

study:
  title: 'Figure 2: the cosine problem, d = 10'
