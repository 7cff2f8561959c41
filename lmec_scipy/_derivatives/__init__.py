"""The derivatives of a user's functions."""
