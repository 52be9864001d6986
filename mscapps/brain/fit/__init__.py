"""Fit maps and time courses to prepared runs."""
