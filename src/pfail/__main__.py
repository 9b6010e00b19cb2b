"""`python -m pfail`."""

from pfail.cli.main import main

main()
