"""`Problem`, its checks, and the files that describe problems and points."""
