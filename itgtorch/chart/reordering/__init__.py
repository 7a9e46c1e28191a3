"""The chart of one sentence, in plain tensor code: its bracketings, and the permutations that they give."""
