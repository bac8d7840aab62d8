"""Spatiotemporal parametric empirical Bayes for PET and fMRI."""
