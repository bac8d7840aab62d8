"""Hierarchical linear models on arrays: ReML, parametric empirical Bayes and classical inference."""
