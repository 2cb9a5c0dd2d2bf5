"""Lets MkDocs build the pages as written for the repository, where links may leave docs/."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
_OUTSIDE = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in _OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("CHANGELOG.md", "changelog.md")
        text = re.sub(r"\]\((?!docs/|changelog|https:|#)", "](../", text)
        files.append(
            File.generated(config, page, content=re.sub(r'(\]\(|src=")docs/', r"\1", text))
        )
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """A script that is linked on a line of its own is shown. Other source is named, not linked."""

    def script(link: re.Match[str]) -> str:
        return f'```python title="{link[1]}"\n{(ROOT / link[1]).read_text(encoding="utf-8")}```'

    markdown = re.sub(r"^\[.*\]\(\.\./(examples/\w+\.py)\)$", script, markdown, flags=re.MULTILINE)
    return re.sub(r"\[([^\]]*)\]\(\.\./[^)]*\)", r"\1", markdown)
