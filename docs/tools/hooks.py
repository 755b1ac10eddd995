"""MkDocs hooks that make the site from files which also read well in the repository.

They bring in the pages that lie outside ``docs/``, show each notebook with its saved outputs, and
turn equations into MathML, so that the site fetches no script.
"""

import html
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "CITATION.cff": "CITATION.cff",
} | {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")
}
"""From a path in the repository to one in the site."""


def on_files(files, config):
    for source, place in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        if source.endswith(".ipynb"):
            files.append(File.generated(config, source, content=text))
            parts = [part for cell in json.loads(text)["cells"] for part in _shown(cell)]
            link = f'<a href="{Path(source).name}" download>Download this notebook</a>'
            text = "\n\n".join([*parts, link])
        files.append(File.generated(config, place, content=text))


def _shown(cell):
    source = "".join(cell["source"])
    yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if "image/png" in data:
            image = "data:image/png;base64," + "".join(data["image/png"]).replace("\n", "")
            yield f'<p><img alt="The figure that the code above draws" src="{image}"></p>'
        elif text := "".join(output.get("text") or data.get("text/plain", "")):
            yield f"```text\n{text.rstrip()}\n```"


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, so they are led to the same pages in the site."""
    here = page.file.src_uri
    source = {place: path for path, place in OUTSIDE.items()}.get(here, f"docs/{here}")

    def moved(link):
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        place = OUTSIDE.get(path, path.removeprefix("docs/"))
        return posixpath.relpath(place, posixpath.dirname(here) or ".")

    return re.sub(r"(?<=\]\()[\w./-]+\.\w+(?=[#)])", moved, markdown)


def on_page_content(content, **_):
    def as_mathml(found):
        display = "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        # Browsers set a function's name tight against its neighbours.
        return re.sub(r"<mi>(ln|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    pattern = r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>'
    return re.sub(pattern, as_mathml, content, flags=re.DOTALL)
