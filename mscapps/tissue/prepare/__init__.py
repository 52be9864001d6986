"""Turn an AnnData into signals: a gene is a signal, and a spot is a position."""
