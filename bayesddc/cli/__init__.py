"""The command line: arguments in, text or JSON out."""

from bayesddc.cli.commands import main

__all__ = ["main"]
