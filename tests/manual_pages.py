"""The manual's pages, and the code in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def shell_lines(page):
    """Each command, with the page's shell variables filled in."""
    text = "".join(blocks(page, "bash")).replace("\\\n", " ")
    for line, name, value in re.findall(r'^((\w+)="(.*)")$', text, re.MULTILINE):
        text = text.replace(line + "\n", "").replace(f"${name}", value)
    return text.splitlines()
