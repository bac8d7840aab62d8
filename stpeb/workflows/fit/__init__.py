"""The `fit` command: the design, the reading of the scans, and the posterior."""
