# Split trees. Setting: tuning, from an earlier result.
kind: splitting
