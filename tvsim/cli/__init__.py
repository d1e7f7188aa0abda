"""The command line. Its modules import the numerical libraries only inside a command, so help is quick."""

from tvsim.cli.app import main

__all__ = ["main"]
