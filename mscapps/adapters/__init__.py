"""Turn users' objects into signal matrices, and results back again."""
