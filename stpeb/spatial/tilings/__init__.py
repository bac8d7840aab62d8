"""Tiles and the covariance between their modes: one interface, for volumes and for surfaces."""
