"""Choosing the cuts, and putting the pieces' results together. Any back end parses the pieces."""
