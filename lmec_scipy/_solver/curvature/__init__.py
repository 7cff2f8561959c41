"""The second derivatives that a run learns."""
