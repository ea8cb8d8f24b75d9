"""`python -m jaxmhe`."""

from jaxmhe.cli import main

main()
