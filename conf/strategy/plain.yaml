# The paper's estimator. Settings: lifetime (shape, scale), probabilities.
kind: plain
