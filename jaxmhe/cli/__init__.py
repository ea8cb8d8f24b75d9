"""The `jaxmhe` command, which `app.py` declares.

A command checks its flags and reads its file before it imports JAX, so that a mistake is refused at once. That is why
these modules write `jaxmhe.ARMAX`, which is imported at its first use, and import the core inside their functions.
"""

from jaxmhe.cli import cache
from jaxmhe.cli.app import app


def main() -> None:
    cache.keep_traces()
    app(prog_name="jaxmhe")
