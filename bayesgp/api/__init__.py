"""The public functions, which read and check their arguments, and call on the rooms below."""
