"""What jaxpdet raises and warns. The command line prints these without a traceback."""

__all__ = ["ConvergenceError", "InputError", "JaxpdetError", "JaxpdetWarning", "MissingExtraError"]


class JaxpdetError(Exception):
    """Base of every error that jaxpdet raises on purpose."""


class InputError(JaxpdetError, ValueError):
    """An argument or a file cannot be used. The message says why, and what to do."""


class ConvergenceError(JaxpdetError, RuntimeError):
    """A fit or an integral did not reach its tolerance."""


class MissingExtraError(JaxpdetError, ImportError):
    """An optional dependency is not installed. The message names the extra."""


class JaxpdetWarning(UserWarning):
    """A result was computed, but may not mean what its user expects."""
