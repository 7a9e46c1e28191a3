"""From a grammar's masks to the one schedule that every back end executes.

normal_form.py   the masks, factored into operands and joins
merging.py       operands that derive the same are made one, and numbered in a way that no spelling changes
schedule.py      the result, with the order in which a chart fills its operands
folding.py       the schedule with its nulls and sentinels folded into the leaves, for the fused kernels
nulls.py         in how many ways a leaf takes in the nulls around it
tables.py        the folded schedule as the arrays that those kernels read
"""
