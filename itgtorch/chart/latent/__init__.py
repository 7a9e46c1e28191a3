"""`LatentITG`: a grammar whose symbols are split into categories, as tensor code over its `Schedule`."""
