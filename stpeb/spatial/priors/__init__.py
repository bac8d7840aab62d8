"""The priors on the effect: stationary, or with variances that change over the brain."""
