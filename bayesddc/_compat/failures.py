"""The one error by which a changed internal is known, so that a caller can take a public route.

Internals are imported inside the functions that use them. So the loss of one breaks that function
alone, and never ``import bayesddc``.
"""

import contextlib
from collections.abc import Iterator

from bayesddc.errors import BayesDDCError


class Unavailable(Exception):
    """An internal of a dependency is missing, or no longer works as it did."""


@contextlib.contextmanager
def attempting(action: str) -> Iterator[None]:
    """Turn any unforeseen error in a block into ``Unavailable``, which names the action.

    Errors that bayesddc raises on purpose, a lack of memory and interrupts pass through.
    """
    try:
        yield
    except (BayesDDCError, MemoryError, Unavailable):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise Unavailable(f"{action} raised {type(error).__name__}: {reason}") from error
