"""The HTML report on a tissue fit."""
