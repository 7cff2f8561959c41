"""`minimize`'s face: options, callbacks, results and progress."""
