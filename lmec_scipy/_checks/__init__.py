"""Checks of a user's derivatives, and of the method's conditions on a run."""
