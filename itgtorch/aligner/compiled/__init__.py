"""A model's features, scorer and refiner as two compiled kernels, for aligning on a CPU without an encoder.

The torch modules are the definition, and the reference that these are tested against. The kernels take one pair at a
time through all the steps while it is in the cache, and avoid torch's overhead for each small operation.
"""
