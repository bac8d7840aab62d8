"""Mixed-effects group models on arrays, batched over voxels (Woolrich et al. 2004)."""
