"""What `lmec_scipy.plot` draws. Nothing here imports matplotlib until it is called."""
