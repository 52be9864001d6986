"""Search for each signal's likely supports, which are the sets of atoms that it may use, and score them."""
