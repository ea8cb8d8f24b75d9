"""Running the command in this process."""

import io

import pandas as pd
from typer.testing import CliRunner

from jaxmhe.cli.app import app


def run(*arguments, code=0, charset="utf-8", **options):
    result = CliRunner(charset).invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.stderr
    return result


def table(*arguments, **options):
    return pd.read_csv(io.StringIO(run(*arguments, **options).stdout))
