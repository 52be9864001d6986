"""The ``mscapps tissue`` command."""
