"""The `group` command: inputs, design, the model in blocks of voxels, family-wise p-values and the PPM."""
