"""Options, callbacks and progress: the one way into a solve."""
