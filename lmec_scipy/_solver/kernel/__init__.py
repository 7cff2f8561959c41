"""The paper's iteration for small dense sums of squares, on one problem or on thousands at once.

It takes bounds and equalities, succeeds only in the plainest case, and cures nothing: a problem
that gives any trouble is left to the general loop.
"""
