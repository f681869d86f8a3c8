# @package _global_
# The paper shows the two panels of this study as figures 12 and 13.
defaults:
  - fig12
  - _self_

study:
  title: 'Figure 13: d = 2, f = c sum(Du)^2, scheme a'
