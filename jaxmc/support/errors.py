"""What jaxmc raises and warns with, beyond `ValueError` and `TypeError`."""


class FormatError(ValueError):
    """A file is malformed. The message names the file, the line and what was expected."""


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another run. The message names the file and why."""


class IntractableError(ValueError):
    """A method cannot answer for this model. The message names what to use instead."""


class JaxmcWarning(UserWarning):
    """A result or an input deserves a second look."""
