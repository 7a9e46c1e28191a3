"""The search for the fewest edits and nested swaps, behind invWER and system combination."""
