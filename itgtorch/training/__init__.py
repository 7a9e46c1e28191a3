"""Losses, and the Lightning module, data module and CLI that fit a scorer to gold links."""
