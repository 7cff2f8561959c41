"""`least_squares` and `curve_fit`, with their data, losses and error bars."""
