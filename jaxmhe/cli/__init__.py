"""The `jaxmhe` command. `app` declares it; the modules that do the work, and load JAX, are imported on demand."""

from jaxmhe.cli.app import app


def main() -> None:
    app(prog_name="jaxmhe")
