"""The benchmarks' runner, on scripts that measure nothing."""

import argparse
import re

import pytest

from benchmarks.helpers import runner

from .helpers import ROOT

SCRIPT = """
from benchmarks.helpers.report import Table

def measure(options):
    with (options.results / "calls").open("a") as calls:
        calls.write(__name__[0])
    if (options.results / f"break {__name__}").exists():
        raise RuntimeError
    yield Table(__name__, ["Count", "Time"], [[1200, 0.12345]])
"""
TABLE = "| Count | Time |\n| --- | --- |\n| 1,200 | 0.123 |\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    for name in ("a_script", "b_script"):
        (tmp_path / f"{name}.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(runner, "DOCS", tmp_path)

    def run(fresh=False, docs=False):
        options = argparse.Namespace(results=tmp_path, fresh=fresh, docs=docs)
        return runner.run(["a_script", "b_script"], options), (tmp_path / "calls").read_text()

    return run


def test_it_resumes_and_keeps_no_stale_table(run, tmp_path, capsys):
    (tmp_path / "break a_script").touch()
    assert run() == (["a_script"], "ab")
    (tmp_path / "break a_script").unlink()
    capsys.readouterr()
    assert run() == ([], "aba")
    assert capsys.readouterr().out.count(TABLE) == 2
    (tmp_path / "b_script.py").write_text(SCRIPT + "\n")
    assert run() == ([], "abab")
    assert run(fresh=True) == ([], "ababab")


def test_it_rewrites_only_its_own_tables_in_the_docs(run, tmp_path):
    page = "Before\n\n<!-- table: a_script -->\n\n{}\n<!-- table: other -->\n\n| kept |\n\nAfter\n"
    (tmp_path / "page.md").write_text(page.format("| old |\n| --- |\n"))
    run(docs=True)
    assert (tmp_path / "page.md").read_text() == page.format(TABLE)


def test_every_marked_table_of_the_docs_has_a_script():
    sources = "".join(path.read_text() for path in (ROOT / "benchmarks").rglob("*.py"))
    made = set(re.findall(r'(?:Table|perturbed_starts)\(\s*"([^"]+)"', sources))
    assert "speed" in runner.doc_tables()
    assert set(runner.doc_tables()) <= made
