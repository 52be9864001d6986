"""Where and how the work is done."""
