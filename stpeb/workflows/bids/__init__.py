"""The `bids` command: a BIDS App for fMRIPrep's output."""
