import json
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import jax
import pandas as pd
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import jaxmhe
from jaxmhe.cli.app import app
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def example(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in ("state-space", "two-heaters")))


@pytest.mark.parametrize("page", [example(page) for page in PAGES if blocks(page, "python")])
def test_python_examples_run_and_print(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if page.stem == "two-heaters":
        request.getfixturevalue("optimised")
        shutil.copy(request.getfixturevalue("data") / "tclab.txt", tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.lower()


@pytest.mark.slow
def test_command_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, (y, u) = ROOT / "docs" / "command-line.md", reference.record(reference.example2(), 120)
    pd.DataFrame({"stamp": range(120), "valve": u[:, 0], "level": y}).to_csv("log.csv", index=False)
    for line in blocks(page, "sh")[0].splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
    jax.config.update("jax_compilation_cache_dir", None)
    assert len(pd.read_csv("clean.csv")["cleaned"]) == 120
    Path("example.json").write_text(blocks(page, "json")[0])
    assert str(jaxmhe.load("example.json")) == str(reference.example2())
    assert json.loads(Path("model.json").read_text()).keys() == json.loads(blocks(page, "json")[0]).keys()


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = "convert", "logs", "plot", "theory"
    names = [name for name in jaxmhe.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in import_module(f"jaxmhe.{module}").__all__]
    assert [name for name in names if not re.search(rf"`{re.escape(name)}[`(]", api)] == []
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
