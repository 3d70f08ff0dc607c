"""What an .xlsx archive says that openpyxl's quick reader leaves out."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

# Strict Open XML is the usual format under other namespaces.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
    b"http://purl.oclc.org/ooxml/drawingml/main": b"http://schemas.openxmlformats.org/drawingml/2006/main",
}
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


class Archive:
    def __init__(self, data: bytes) -> None:
        self._data, self._zip = data, zipfile.ZipFile(io.BytesIO(data))
        self._parts = [part for part in self._zip.infolist() if part.filename.endswith((".xml", ".rels"))]

    @property
    def unpacked_size(self) -> int:
        return sum(part.file_size for part in self._parts)

    def in_usual_form(self) -> bytes:
        """The workbook's bytes, with the namespaces that openpyxl knows."""
        if b"purl.oclc.org" not in self._zip.read(self._book):
            return self._data
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for part in self._parts:
                content = self._zip.read(part)
                for strict, usual in _STRICT.items():
                    content = content.replace(strict, usual)
                copy.writestr(part.filename, content)
        return buffer.getvalue()

    def awaits_calculation(self) -> bool:
        """Whether the program that wrote it asks for its formulas to be calculated on opening."""
        settings = self._xml(self._book).find("{*}calcPr")
        return settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")

    def merged_ranges(self, title: str) -> list[str]:
        """Those of a sheet, such as "A2:A4"."""
        sheet = next(
            each for each in self._xml(self._book).iterfind(".//{*}sheet") if each.get("name") == title
        )
        key = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
        path = next(path for link, path in self._links(self._book) if link.get("Id") == key)
        return [found.decode() for found in _MERGED.findall(self._zip.read(path))]

    @property
    def _book(self) -> str:
        return next(
            path for link, path in self._links("") if link.get("Type", "").endswith("/officeDocument")
        )

    def _links(self, source: str) -> list[tuple[ElementTree.Element, str]]:
        folder, name = posixpath.split(source)
        return [
            (link, posixpath.normpath(posixpath.join("/", folder, link.get("Target", ""))).lstrip("/"))
            for link in self._xml(posixpath.join(folder, "_rels", f"{name}.rels"))
        ]

    def _xml(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._zip.read(path))
