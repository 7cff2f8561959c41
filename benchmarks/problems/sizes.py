"""The least size of the problems that come in any size."""

MIN_SIZE = 18  # a 3 × 3 grid for `absorption`, and more points than parameters for `cassini`


def check_size(n: int) -> None:
    if n < MIN_SIZE:
        raise ValueError(f"n must be at least {MIN_SIZE}, not {n}")
