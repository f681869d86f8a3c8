# Interacting trees. Settings: lifetime, probabilities, selection, threshold, island.
kind: resampling
