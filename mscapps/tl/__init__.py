"""Tools: what a user asks for."""
