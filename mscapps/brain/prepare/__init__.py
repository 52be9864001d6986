"""Check, mask, clean and reduce runs: a voxel is a signal, and a volume is a position."""
