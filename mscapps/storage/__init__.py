"""The formats in which models, checkpoints and fits are stored."""
