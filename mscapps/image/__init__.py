"""Denoise and inpaint images. Each patch of an image is a signal, and each of its pixels is a position.

The stages are `pixels`, `files`, `noise` and `patches`. On them rest `options`, `fitted`, `fitting`,
`series` and `scans`, then the entry points `denoise` and `inpaint`, and last `plot` and `report`.
"""
