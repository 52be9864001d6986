"""Arrange an image's planes and channels, repair its bad pixels, and cut it into patches."""
