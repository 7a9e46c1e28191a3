"""The back ends, the interface that they share, and the choice among them."""
