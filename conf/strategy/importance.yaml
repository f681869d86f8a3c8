# A fitted change of law. Settings, each fitted if left out: lifetime, probabilities, shift.
kind: importance
