"""The fitting engine. It works on arrays alone; docs/method.md gives the mathematics."""
