"""Move a batch of particles, and give their gradient weights."""
