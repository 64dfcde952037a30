"""The command line: arguments in, text or JSON out."""

from bayesddc.cli import commands, set_commands  # noqa: F401 (they add themselves to the program)
from bayesddc.cli.program import main

__all__ = ["main"]
