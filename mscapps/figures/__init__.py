"""Helpers that all plots share, and the diagnostic plots of any fit."""
