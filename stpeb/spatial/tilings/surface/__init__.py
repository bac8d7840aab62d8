"""Patches of a mesh, whose covariances are products of sparse roots."""
