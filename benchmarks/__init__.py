"""Speed runs and the papers' experiments. Run each from the checkout as `python -m benchmarks.NAME`."""
