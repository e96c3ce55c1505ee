"""The public functions read and check their arguments, and call on the rooms below."""
