"""Cubes of voxels, whose covariances are Kronecker products."""
