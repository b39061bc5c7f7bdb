"""`python -m ctsbayes`."""

from ctsbayes.cli import main

main()
