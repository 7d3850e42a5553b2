"""The notebooks, the scripts and the examples in the docs all run."""

import re
import runpy
import shlex
from pathlib import Path

import attrs
import pytest

import gridsim as gs
from gridsim.cli.parser import COMMANDS, build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def each(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda path: path.stem)


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all the notebooks, because its imports take seconds."""
    manager = pytest.importorskip("jupyter_client").KernelManager()
    manager.start_kernel(cwd=str(tmp_path_factory.mktemp("notebooks")))
    yield manager
    manager.shutdown_kernel(now=True)


@each(ROOT.glob("tutorials/*.ipynb"))
def test_a_notebook_runs_on_public_names(path, kernel):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)
    assert not re.search(
        r"\._(?!_file__)\w|from gridsim|import gridsim\.", "\n".join(c.source for c in code)
    )
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = nbclient.NotebookClient(notebook, km=kernel)
    client.execute()
    client.kc.stop_channels()


@each(ROOT.glob("tutorials/scripts/*.py"))
def test_a_script_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(path)
    assert capsys.readouterr().out.count("±") >= 4


@each(page for page in PAGES if blocks(page, "python"))
def test_the_python_examples_of_a_page_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(path, "python")), "utf-8")
    assert runpy.run_path("example.py")["gs"] is gs


def test_the_example_study_file_loads(tmp_path):
    (tmp_path / "study.toml").write_text(blocks(ROOT / "docs/study-files.md", "toml")[0])
    assert gs.Exact().run(gs.Evaluator(gs.load_study(tmp_path))).plan


@each(PAGES)
def test_commands_parse_and_links_lead_somewhere(path):
    for command in re.findall(r"^gridsim ([^#\n]*)", "\n".join(blocks(path, "sh")), re.M):
        assert build_parser().parse_args(shlex.split(command)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text("utf-8")):
        assert (path.parent / target).exists()


def test_every_flag_key_and_public_name_is_in_the_manual():
    def missing(names, page):
        text = (ROOT / "docs" / page).read_text("utf-8")
        return [name for name in names if not re.search(rf"(?<![\w-]){name}\b", text)]

    flags = {flag for _, flags in COMMANDS.values() for flag in flags if flag[0] == "-"}
    assert missing(flags, "command-line.md") == []
    classes = [cls for name in gs.__all__ if attrs.has(cls := getattr(gs, name))]
    saved = [cls for cls in classes if cls.__module__.startswith("gridsim.model")]
    keys = {
        f.name
        for cls in saved
        if cls not in (gs.Store, gs.Conditions, gs.TimeSeries)
        for f in attrs.fields(cls)
    }
    assert missing(keys, "study-files.md") == []
    assert missing([*gs.__all__, *gs.plot.__all__], "python.md") == []
