"""Where the data live: voxels of a volume, or vertices of a surface, behind one interface."""
