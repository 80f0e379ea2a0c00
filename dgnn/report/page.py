"""One self-contained HTML page, with its figures as PNG and PDF beside it, and all its numbers as CSV."""

import base64
import csv
import io
import re
from collections.abc import Iterable, Sequence
from html import escape, unescape
from itertools import chain, count
from pathlib import Path
from typing import Any
from urllib.parse import quote

from matplotlib.figure import Figure

from dgnn.report.plot import Plot
from dgnn.support.console import cell, inert
from dgnn.support.files import atomic_path, write_text

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em; color: #1d232a; }
h2 { border-bottom: 1px solid #ccd; margin-top: 1.8em; } figure { margin: 1.6em 0; overflow-x: auto; }
img { max-width: 100%; } figcaption { margin-bottom: .4em; font-weight: 600; } figcaption a { font-weight: 400; }
table { border-collapse: collapse; } th, td { padding: .2em .8em; border-bottom: 1px solid #dde; text-align: right; }
th:first-child, td:first-child { text-align: left; }
"""


def _write_html(path: Path, title: str, body: str) -> Path:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head>\n<body>\n{body}\n</body></html>\n',
    )
    return path


def _is_value(value: object) -> bool:
    return value is not None and value != "" and value == value  # NaN is none


def stored_name(label: object) -> object:
    """A run's name in a table's CSV file. Users' scripts look there for "plain P3", and not for "uncorrected P3"."""
    return re.sub(r"^uncorrected (?=P\d)", "plain ", label) if isinstance(label, str) else label


class Page:
    def __init__(self, title: str, folder: Path) -> None:
        self.title, self.folder, self._prefix = title, folder, ""
        self._parts = [f"<h1>{escape(title)}</h1>"]
        self._written: set[str] = set()

    def section(self, title: str, prefix: str = "") -> None:
        """`prefix` goes before the names of the files that follow."""
        self._prefix = prefix
        self._parts.append(f"<h2>{escape(title)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def verdict(self, text: str) -> None:
        self._parts.append(f"<p><strong>{escape(text)}</strong></p>")

    def _captioned(self, caption: str, files: list[str], content: str) -> None:
        links = " ".join(f'<a href="{quote(file)}">{file.rpartition(".")[2].upper()}</a>' for file in files)
        self._parts.append(f"<figure><figcaption>{escape(caption)} {links}</figcaption>{content}</figure>")

    def _unused(self, name: str, kind: str) -> str:
        """`name`, with a number behind it if this page has written such a file already."""
        names = (f"{name}-{number}" if number > 1 else name for number in count(1))
        return next(each for each in names if f"{self._prefix}{each}.{kind}" not in self._written)

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        """The numbers of a `Plot` go into a CSV file of the same name."""
        files = [f"{self._prefix}{self._unused(name, kind)}.{kind}" for kind in ("png", "pdf")]
        self._written.update(files)
        for file in files:
            with atomic_path(self.folder / file) as scratch:
                figure.savefig(
                    scratch, format=file[-3:], dpi=100, metadata={"CreationDate": None} if file[-3:] == "pdf" else None
                )
        if isinstance(figure, Plot) and figure.numbers:
            files.append(self.csv(self._unused(name, "csv"), [title for title, _ in figure.numbers], figure.rows()))
        self._show(caption, files)

    def _show(self, caption: str, files: list[str]) -> None:
        """The first of `files` is the PNG file."""
        data = base64.b64encode((self.folder / files[0]).read_bytes()).decode()
        self._captioned(caption, files, f'<img alt="{escape(caption)}" src="data:image/png;base64,{data}">')

    def borrow(self, png: Path) -> None:
        """Shows a figure of a page in a folder beside this one, under the caption that it has there."""
        other = (png.parent / "index.html").read_text(encoding="utf-8")
        captions = {file: text for text, file in re.findall(r'<figcaption>([^<]*) <a href="([^"]*)"', other)}
        files = [f"../{png.parent.name}/{png.stem}.{kind}" for kind in ("png", "pdf", "csv")]
        self.folder.mkdir(parents=True, exist_ok=True)
        self._show(unescape(captions[quote(png.name)]), files)

    def csv(self, name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
        file, text = f"{self._prefix}{name}.csv", io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in chain([columns], rows))
        write_text(self.folder / file, text.getvalue())
        self._written.add(file)
        return file

    def table(
        self, name: str, caption: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 3
    ) -> None:
        """A column with no values is left off the page, though not out of the CSV file."""
        shown = [index for index in range(len(columns)) if not rows or any(_is_value(row[index]) for row in rows)]
        lines = [
            "".join(f"<{tag}>{escape(cell(row[i], digits)) if _is_value(row[i]) else 'n/a'}</{tag}>" for i in shown)
            for tag, row in [("th", columns), *(("td", row) for row in rows)]
        ]
        self._captioned(
            caption,
            [self.csv(name, columns, [[stored_name(row[0]), *row[1:]] for row in rows])],
            "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>",
        )

    def write(self) -> Path:
        return _write_html(self.folder / "index.html", self.title, "\n".join(self._parts))


def combine(title: str, pages: dict[str, Path], path: Path) -> Path:
    """Join pages that lie in folders beside `path`, each under its heading."""
    parts = [
        f"<h1>{escape(title)}</h1><ul>",
        *(f'<li><a href="#{i}">{escape(name)}</a></li>' for i, name in enumerate(pages)),
        "</ul>",
    ]
    for index, (name, page) in enumerate(pages.items()):
        body = page.read_text(encoding="utf-8").partition("</h1>")[2].rpartition("</body>")[0]
        body = re.sub('<a href="', f'<a href="{quote(page.parent.name)}/', body)
        parts.append(f'<h1 id="{index}">{escape(name)}</h1>{body}')
    return _write_html(path, title, "\n".join(parts))
