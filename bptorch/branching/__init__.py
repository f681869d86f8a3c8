"""Generations of particles as tensor batches: randomness, lifetimes, and the step with its `G_n`."""
