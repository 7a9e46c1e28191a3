"""Carrying inline tags, entities and other spans from sentences to their translations."""

from itgtorch.tools.projection.projecting import Projector, Span, project

__all__ = ["Projector", "Span", "project"]
