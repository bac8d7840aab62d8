"""The first level: the noise's size and correlation, what whole images share, and its energy in each band."""
