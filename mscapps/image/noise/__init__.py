"""The model of an image's noise, and how it is measured."""
