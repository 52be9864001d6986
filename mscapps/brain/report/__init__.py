"""The HTML report on fMRI networks."""
