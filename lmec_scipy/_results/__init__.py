"""A fit's result, its report and its picture."""
