"""Build the docs site into `_site/html`, and check its links.

The pages are staged in the layout of the repository, so that one relative link works both there and on the site.
"""

import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from fastcore.nbio import mk_cell, read_nb, write_nb
from nbdev.frontmatter import FrontmatterProc
from nbdev.process import NBProcessor
from nbdev.processors import hide_, populate_language, strip_ansi
from nbdev.showdoc import show_doc

import ecsga_fastai

ROOT = Path(__file__).resolve().parents[2]
SITE = ROOT / "_site"
SECTIONS = {
    "One call": ("auto",),
    "Callbacks and scores": ("callback", "core"),
    "Choosing a model": ("ship",),
    "Plots and reports": ("report",),
    "Compared methods": ("methods",),
    "Data and models": ("data", "models", "tensors"),
}


def signatures() -> str:
    "A page with the docments of every public name, each linked to the notebook that defines it."
    blocks = ["# Signatures", "Each name imports from `ecsga_fastai`. [The reference](reference.md) sorts them by use."]
    things = [getattr(ecsga_fastai, name) for name in ecsga_fastai.__all__]
    for title, folders in SECTIONS.items():
        blocks.append(f"## {title}")
        for thing in things:
            if (place := thing.__module__.split(".")[1:])[0] in folders:
                text = re.sub(r"^(---|\[source\].*)$", "", show_doc(thing)._repr_markdown_(), flags=re.M)
                blocks += [re.sub(r"(?<=[:>])(\w+\.){2,}", "", text), f"[Notebook](../nbs/{'/'.join(place)}.ipynb)"]
    return "\n\n".join(blocks)


def stage(folder: Path) -> None:
    "Put every page, and what the pages link to, into `folder`."
    shutil.copytree(ROOT / "docs", folder / "docs", ignore=shutil.ignore_patterns("site"))
    for name in ("CONTRIBUTING.md", "CITATION.cff", "LICENSE", "docs/site/_quarto.yml"):
        shutil.copy(ROOT / name, folder)
    shutil.copy(ROOT / "README.md", folder / "index.md")
    (folder / "docs/signatures.md").write_text(signatures(), encoding="utf-8")
    for path in ROOT.glob("nbs/**/*.ipynb"):
        if ".ipynb_checkpoints" not in path.parts:
            nb, target = read_nb(path), folder / path.relative_to(ROOT)
            nb.cells = [cell for cell in nb.cells if "#| default_exp" not in cell.source]
            # nbdev keeps only the title and the summary of the first cell, so the lesson gets a cell of its own.
            title, summary, *lesson = nb.cells[0].source.split("\n\n")
            nb.cells[:1] = [mk_cell(text, "markdown") for text in (f"{title}\n\n{summary}", "\n\n".join(lesson))]
            NBProcessor(nb=nb, procs=[FrontmatterProc, populate_language, strip_ansi, hide_]).process()
            target.parent.mkdir(parents=True, exist_ok=True)
            write_nb(nb, target)


class Page(HTMLParser):
    "The anchors and links of an HTML file."

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str | None] = {""}
        self.links: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors.add(dict(attrs).get("id"))
        self.links += [value for name, value in attrs if name in ("href", "src") and value]


def broken_links(folder: Path) -> list[str]:
    "The links within the site that lead to no file, or to no place in their page."
    pages, broken = {path: Page(path) for path in folder.rglob("*.html")}, []
    for path, page in pages.items():
        for link in (link for link in map(urlsplit, page.links) if not (link.scheme or link.netloc)):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            target = target / "index.html" if target.is_dir() else target
            if not target.is_file() or (target in pages and unquote(link.fragment) not in pages[target].anchors):
                broken.append(f"{path.relative_to(folder)}: {link.geturl()}")
    return broken


def main() -> str | None:
    "The reason for a failure, if there is one."
    if not (quarto := shutil.which("quarto")):
        return "The site needs Quarto. Get it from quarto.org, or with `conda install -c conda-forge quarto`."
    shutil.rmtree(SITE, ignore_errors=True)
    stage(SITE)
    if subprocess.run([quarto, "render", SITE]).returncode:
        return "Quarto failed."
    return "Broken links:\n" + "\n".join(broken) if (broken := broken_links(SITE / "html")) else None


if __name__ == "__main__":
    sys.exit(main())
