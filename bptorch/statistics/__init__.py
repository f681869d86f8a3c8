"""Mergeable summaries of samples, the checks on their tails, and `Estimate`."""
