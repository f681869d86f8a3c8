"""The Hydra command line."""
