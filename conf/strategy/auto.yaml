# Chooses a strategy and its rates from a pilot.
kind: auto
