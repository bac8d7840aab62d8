"""Matrix-free spatial operators on masked voxel grids."""
