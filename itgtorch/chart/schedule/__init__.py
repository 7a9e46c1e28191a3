"""From a grammar's masks to the matrix products that fill its chart.

normal_form.py   the masks, factored into operands and joins; the `reference` back end runs this form
merging.py       operands that derive the same are made one, and numbered in a way that no spelling changes
schedule.py      the result, with the order in which a chart fills its operands; `tensor` runs this
folding.py       the schedule with its nulls and sentinels folded into the leaves
nulls.py         the number of ways to attach nulls to each leaf
table.py         those two as the one table that `cpu` and `triton` read
"""
