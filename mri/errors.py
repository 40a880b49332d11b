"""The exceptions and warnings that callers can catch."""


class InputError(ValueError):
    """The problem, region, option or file is invalid. The message names the cause."""


class SolverError(RuntimeError):
    """A linear solve failed for a reason that moving the sample cannot mend."""


class SingularError(SolverError):
    """T(z) is singular, or not finite, at this very point."""


class NotFiniteError(SingularError):
    """T(z) holds NaN or infinity: z is a pole of T, or T is wrongly defined."""


class IterationError(SolverError):
    """The iterative solver or the preconditioner that the user chose does not work for T."""


class Interrupted(KeyboardInterrupt):
    """SIGTERM or Ctrl-C stopped a search, after its checkpoint was saved.

    Parameters
    ----------
    message
        What to tell the user.
    signal
        The signal's number, which is also an attribute.
    """

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message, signal)
        self.signal = signal

    def __str__(self) -> str:
        return str(self.args[0])


class IncompleteWarning(UserWarning):
    """The search ended without evidence that it found every eigenvalue."""
