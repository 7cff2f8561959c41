"""The method. It knows nothing of scipy.optimize."""
