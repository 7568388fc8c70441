"""The errors that hybridpi raises. Each message names the cause and the remedy."""


class HybridPiError(ValueError):
    """The base of every error that hybridpi raises on purpose."""


class ModelError(HybridPiError):
    """A model, or a value given for one of its names, is faulty."""


class DerivationError(HybridPiError):
    """The request does not apply to this input, or is beyond a stated limit."""


class ConvergenceError(HybridPiError):
    """A numeric iteration or truncation did not settle."""


class CheckError(HybridPiError):
    """A result failed its own check, and so was not returned."""
