# @package _global_
defaults:
  - d20_cos
  - _self_

study:
  title: 'Figure 3: the cosine problem, d = 20'
