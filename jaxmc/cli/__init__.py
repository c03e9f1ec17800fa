"""The `jaxmc` command. It parses, calls the library and prints; it holds no mathematics."""

from jaxmc.cli.app import main

__all__ = ["main"]
