"""The spatial stage: tiles, modes, reduced blocks, EM and the posterior."""
