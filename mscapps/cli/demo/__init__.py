"""The ``mscapps demo`` command."""
