"""The command line: arguments in, text or JSON out."""

# They add themselves to the program, in the order of its help.
from bayesddc.cli import commands, set_commands, check_commands, closed_form_commands  # noqa: F401, I001
from bayesddc.cli.program import main

__all__ = ["main"]
