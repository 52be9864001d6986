"""The ``mscapps denoise`` command."""
