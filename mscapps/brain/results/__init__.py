"""Tables, measures and files that describe fitted networks."""
