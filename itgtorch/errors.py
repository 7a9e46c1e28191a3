"""The error for faults that the user can mend."""


class InputError(ValueError):
    """A file, model, option or installation is at fault. The command line prints the message as one line."""
