"""Where spots lie: their sections and their neighbours."""
