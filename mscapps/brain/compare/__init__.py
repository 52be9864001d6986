"""Compare subjects: who they are, what is tested, and the tests."""
