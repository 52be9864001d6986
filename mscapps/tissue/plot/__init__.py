"""Plots of a tissue fit."""
