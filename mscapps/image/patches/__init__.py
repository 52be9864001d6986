"""Estimate clean patches by sparse coding and non-local Bayes, and average them into an image."""
