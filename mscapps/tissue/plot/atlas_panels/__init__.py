"""The panels of the atlas. Each is first measured, so that the page is laid out once, and then drawn."""
