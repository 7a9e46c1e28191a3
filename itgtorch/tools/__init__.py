"""Tools on top of alignments and of the chart."""
