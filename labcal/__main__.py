"""`python -m labcal` is the `labcal` command."""

from labcal.cli.main import main

main()
