"""The plain recurrence: any grammar, any semiring."""
