"""Ways down that are found from the functions' values, where derivatives cannot vouch for x."""
