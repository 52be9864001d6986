"""The ``mscapps brain`` command."""
