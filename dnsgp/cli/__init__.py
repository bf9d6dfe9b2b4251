"""The command line."""

from dnsgp.cli.commands import main

__all__ = ["main"]
