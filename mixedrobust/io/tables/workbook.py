"""A sheet of an xlsx workbook as CSV, so that one reader finds the table in either.

calamine reads the cells. It sets aside memory for the whole rectangle that the values span, holds every
number as a float, and does not tell a formula from its value. So each sheet's XML is looked over first.
"""

import csv
import io
import itertools
import posixpath
import re
import zipfile
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.tables.columns import spelling
from mixedrobust.io.tables.formats import library_errors

MOST_WORKBOOK_BYTES = 2**30
MOST_CELLS = 50_000_000
_BLOCK = 2**22
_NEAR_COLUMNS = 256
_SCHEMAS = "http://schemas.openxmlformats.org"
_DOCUMENT = f"{_SCHEMAS}/officeDocument/2006/relationships/officeDocument"

_TAG = rb"<(?:\w+:)?"
_END = rb"</(?:\w+:)?"
# The start of a cell that holds anything, and of any cell without an address.
_FILLED = re.compile(_TAG + rb"""c\s(?:[^>]*?\s)??r\s*=\s*["']([A-Za-z]+)(\d+)[^>]*+(?<!/)>(?!\s*</)""")
_UNADDRESSED = re.compile(_TAG + rb"c(?=[\s/>])(?! r=)(?![^>]*\sr\s*=)")
_ROW_NUMBER = re.compile(_TAG + rb"""row\s(?:[^>]*?\s)??r\s*=\s*["'](\d+)""")
_TYPE = re.compile(rb"""\st\s*=\s*["'](\w+)["']""")
_CELL = _TAG + rb"c(?P<attributes>\s[^>]*+|)(?<!/)>\s*"
_FORMULA = _TAG + rb"f(?:\s[^>]*+)?(?:(?<=/)>|/>|>[^<]*+" + _END + rb"f>)\s*"
_VALUE = _TAG + rb"v(?:\s*/>|>(?P<value>[^<]*+)" + _END + rb"v>)\s*"
_FORMULA_CELL = re.compile(_CELL + _FORMULA + b"(?:" + _VALUE + b")?" + _END + b"c>")
_LONG_NUMBER = re.compile(_CELL + b"(?=(?:" + _FORMULA + b")?" + _TAG + rb"v>\d{16,}<)")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^>]*+>\s*""" + _TAG + rb"v>(\d+)")


@dataclass(frozen=True)
class _Sheet:
    title: str
    link: str
    visible: bool


@dataclass(frozen=True)
class _Link:
    """Where one part of a workbook says that another is."""

    number: int
    type: str
    part: str

    @property
    def kind(self) -> str:
        return posixpath.basename(self.type)

    @property
    def usual_target(self) -> str:
        """Where Excel would put the part, which is the only place in which calamine looks."""
        return f"{self.kind}s/sheet{self.number}.xml" if self.kind.endswith("heet") else f"{self.kind}.xml"


def sheet_as_csv(data: bytes, sheet: str | int | None, decimal: str) -> tuple[bytes, set[int]]:
    """The sheet's values with its rows in their places, and the columns that hold fractional numbers."""
    with library_errors("xlsx workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        rows = _without_far_empty_columns(_chosen_rows(archive, sheet))
    fractional: set[int] = set()

    def as_text(value: object, position: int) -> object:
        if isinstance(value, str):
            return value.replace("\r\n", "\n").replace("\r", " ").replace("\0", "\ufffd")
        if isinstance(value, float) and not value.is_integer():
            fractional.add(position)
            return repr(value).replace(".", decimal)
        return spelling(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [value if value == "" else as_text(value, position) for position, value in enumerate(row)]
        for row in rows
    )
    return text.getvalue().encode(), fractional


def _without_far_empty_columns(rows: list[list[Any]]) -> list[list[Any]]:
    """A note at the sheet's edge brings thousands. Near ones stay, as a nameless column is named by place."""
    if not rows or len(rows[0]) <= _NEAR_COLUMNS:
        return rows
    columns = enumerate(zip(*rows, strict=True))
    kept = [place < _NEAR_COLUMNS or cells.count("") < len(cells) for place, cells in columns]
    return [list(itertools.compress(row, kept)) for row in rows]


def _chosen_rows(archive: zipfile.ZipFile, sheet: str | int | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook

    parts = _Parts(archive)
    book = ElementTree.fromstring(parts.read(parts.workbook))
    sheets = parts.sheets(book)
    candidates = _candidates(sheets, sheet)
    # A program that calculates nothing stores 0 for each formula, and asks for a calculation on opening.
    unsure = any(e.get("fullCalcOnLoad") in ("1", "true") for e in book.iterfind("{*}calcPr"))
    checked, uncalculated = io.BytesIO(), {}
    with zipfile.ZipFile(checked, "w") as copy:
        lengths = parts.copy_shared(copy)
        for each in candidates:
            xml = parts.read(parts.links[each.link].part)
            _check_size(xml, lengths, each.title)
            xml, uncalculated[each.title] = _without_uncalculated(_with_long_numbers_as_text(xml), unsure)
            copy.writestr(f"xl/{parts.links[each.link].usual_target}", xml)
            del xml
    checked.seek(0)
    workbook = CalamineWorkbook.from_filelike(checked)
    del checked
    tables: dict[str, Any] = {}
    for each in candidates:
        page = workbook.get_sheet_by_name(each.title)
        if len(candidates) == 1 or _holds_a_table(page):
            tables[each.title] = None if tables else page
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold tables: {', '.join(map(repr, tables))}. Set sheet to one of them."
        )
    title = next(iter(tables), candidates[0].title)
    if cells := uncalculated[title]:
        warn(
            f"Formulas that were never calculated are read as missing: {len(cells):,} in sheet {title!r}, "
            f"the first in cell {cells[0]}. Open the workbook in a spreadsheet, recalculate it and save it.",
            DataWarning,
        )
    return (tables.get(title) or workbook.get_sheet_by_name(title)).to_python(skip_empty_area=False)


class _Parts:
    """The files inside a workbook, read up to a limit on their total size."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._counted = archive, set[str]()
        self._members = {member.filename.replace("\\", "/").lower(): member for member in archive.infolist()}
        self._size = 0
        documents = (link.part for link in self._links_of("").values() if link.kind == "officeDocument")
        self.workbook = next(documents, "xl/workbook.xml")
        self.links = self._links_of(self.workbook)

    def _links_of(self, part: str) -> dict[str, _Link]:
        """By their ids. The part "" is the package itself."""
        folder, name = posixpath.split(part)
        listed = posixpath.join(folder, "_rels", f"{name}.rels")
        links = {}
        entries = ElementTree.fromstring(self.read(listed)) if listed.lower() in self._members else ()
        for number, entry in enumerate(entries):
            target = entry.attrib["Target"].replace("\\", "/")
            path = posixpath.normpath(posixpath.join(folder, target)).lstrip("/")
            # Some programs give the path from the top without its first slash.
            path = path if path.lower() in self._members else target
            links[entry.attrib["Id"]] = _Link(number, entry.attrib["Type"], path)
        return links

    def read(self, name: str) -> bytes:
        member = self._members[name.lower()]
        if name not in self._counted:
            self._counted.add(name)
            self._size += member.file_size
        if self._size > MOST_WORKBOOK_BYTES:
            raise DataError(
                f"This workbook unpacks to more than the limit of {MOST_WORKBOOK_BYTES / 2**30:g} GiB. "
                "Save the table as CSV or Parquet."
            )
        with self._archive.open(member) as file:
            return file.read(member.file_size + 1)  # which holds even if the recorded size is false

    def sheets(self, book: ElementTree.Element) -> list[_Sheet]:
        sheets = []
        for entry in book.iterfind("{*}sheets/{*}sheet"):
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            if self.links[link].kind == "worksheet":
                sheets.append(_Sheet(entry.attrib["name"], link, entry.get("state", "visible") == "visible"))
        return sheets

    def copy_shared(self, copy: zipfile.ZipFile) -> list[int]:
        """Copy what all sheets need to its usual place; return the length of each text that they share."""
        copy.writestr("xl/workbook.xml", self.read(self.workbook))
        copy.writestr("_rels/.rels", _relationships({"book": (_DOCUMENT, "xl/workbook.xml")}))
        links = {key: (link.type, link.usual_target) for key, link in self.links.items()}
        copy.writestr("xl/_rels/workbook.xml.rels", _relationships(links))
        if styles := self._shared("styles"):
            copy.writestr("xl/styles.xml", styles)
        if not (xml := self._shared("sharedStrings")):
            return []
        # calamine would set aside memory for whatever count is claimed.
        copy.writestr("xl/sharedStrings.xml", re.sub(rb"""\suniqueCount=["']\d+["']""", b"", xml, count=1))
        return list(map(len, re.split(_TAG + rb"si[\s/>]", xml)[1:]))

    def _shared(self, kind: str) -> bytes | None:
        places = [*(link.part for link in self.links.values() if link.kind == kind), f"xl/{kind}.xml"]
        return next((self.read(place) for place in places if place.lower() in self._members), None)


def _relationships(links: dict[str, tuple[str, str]]) -> bytes:
    """The XML that lists links, each with its type and its target."""
    root = ElementTree.Element("Relationships", xmlns=f"{_SCHEMAS}/package/2006/relationships")
    for key, (kind, target) in links.items():
        ElementTree.SubElement(root, "Relationship", Id=key, Type=kind, Target=target)
    return ElementTree.tostring(root)


def _candidates(sheets: list[_Sheet], sheet: str | int | None) -> list[_Sheet]:
    if sheet is None:
        return [each for each in sheets if each.visible] or [sheets[0]]
    for position, each in enumerate(sheets):
        if sheet in (each.title, position):
            return [each]
    titles = ", ".join(repr(each.title) for each in sheets)
    raise DataError(f"There is no sheet {sheet!r}. Set sheet to one of {titles}.")


def _holds_a_table(page: Any) -> bool:
    return sum(sum(value != "" for value in row) > 1 for row in page.to_python(nrows=200)) > 1


def _check_size(xml: bytes, lengths: list[int], title: str) -> None:
    height, width = _extent(xml)
    if height * width > MOST_CELLS:
        raise DataError(
            f"The values in sheet {title!r} reach row {height:,} and column {width:,}, which spans more than "
            f"the limit of {MOST_CELLS:,} cells. Delete any stray cell far from the table, or save the table "
            "as CSV or Parquet."
        )
    if max(lengths, default=0) * height * width > MOST_WORKBOOK_BYTES:
        uses = (int(cell[1]) for cell in _SHARED_TEXT.finditer(xml))
        if sum(lengths[use] for use in uses if use < len(lengths)) > 2 * MOST_WORKBOOK_BYTES:
            raise DataError(
                f"The text in sheet {title!r} unpacks to more than the limit of "
                f"{2 * MOST_WORKBOOK_BYTES / 2**30:g} GiB. Leave out the columns of long text."
            )


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that hold a value. Cells with a format alone do not count."""
    height = width = start = 0
    unaddressed = False
    while start < len(xml):
        end = xml.find(b"row>", start + _BLOCK) % (len(xml) + 1)
        block, start = xml[start:end], end
        if b"c>" not in block:  # no cell here has an end tag, so none holds anything
            continue
        unaddressed = unaddressed or _UNADDRESSED.search(block) is not None
        if addresses := _FILLED.findall(block):
            letters, numbers = zip(*addresses, strict=True)
            height = max(height, *map(int, set(numbers)))
            width = max(width, *map(_column_number, set(letters)))
    if unaddressed:  # such a cell follows the one before it, and so may its row
        rows = re.split(_TAG + rb"row[\s/>]", xml)
        numbers = tuple(map(int, _ROW_NUMBER.findall(xml)))
        height = max((height, *numbers)) + len(rows) - 1 - len(numbers)
        width += max(len(_UNADDRESSED.findall(row)) for row in rows)
    return height, width


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _with_long_numbers_as_text(xml: bytes) -> bytes:
    """As floats, long ids would merge."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        kind = _TYPE.search(cell[0])
        return cell[0] if kind and kind[1] != b"n" else _TYPE.sub(b"", cell[0]).replace(b">", b' t="str">', 1)

    return _LONG_NUMBER.sub(as_text, xml) if re.search(rb"v>\d{16,}<", xml) else xml


def _without_uncalculated(xml: bytes, unsure: bool) -> tuple[bytes, list[str]]:
    """Empty and list the formulas without a value, and if `unsure` those in columns where all give 0."""
    if b"/f>" not in xml and b":f>" not in xml:
        return xml, []

    def address(cell: re.Match[bytes]) -> str:
        match = re.search(rb"""\sr\s*=\s*["'](\w+)""", cell["attributes"])
        return match[1].decode() if match else "?"

    def column(cell: re.Match[bytes]) -> str:
        return address(cell).rstrip("0123456789")

    placeholders = (None, b"", b"0")
    cells = _FORMULA_CELL.finditer(xml) if unsure else ()
    calculated = {column(cell) for cell in cells if cell["value"] not in placeholders}
    emptied = []

    def checked(cell: re.Match[bytes]) -> bytes:
        kind = _TYPE.search(cell["attributes"])
        if cell["value"]:
            never = unsure and cell["value"] == b"0" and column(cell) not in calculated
        else:
            never = kind is None or kind[1] != b"str"  # a formula may give empty text
        if not never:
            return cell[0]
        emptied.append(address(cell))
        return _TYPE.sub(b"", cell[0][: cell[0].index(b">")]) + b"/>"

    return _FORMULA_CELL.sub(checked, xml), emptied
