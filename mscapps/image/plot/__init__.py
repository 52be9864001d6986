"""Figures of denoised images, their noise and their atoms."""
