"""Test problems and experiments for lmec_scipy; not part of the installed package."""
