"""Batched products built from a grammar's masks: any grammar, any device."""
