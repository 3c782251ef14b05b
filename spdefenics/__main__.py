"""Lets `python -m spdefenics` stand for the `spdefenics` command."""

from spdefenics.cli.main import main

main()
