"""The cell types in each spot, with or without a single-cell reference."""
