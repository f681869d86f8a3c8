"""Files: YAML, problems and points as people save them, and the writing of our own."""
