"""Apply a fitted model to signals: code them, predict their entries, and calibrate probabilities."""
