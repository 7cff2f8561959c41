"""The trial steps: the paper's, and the default's."""
