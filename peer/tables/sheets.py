"""What calamine does not do: keep limits, and tell an error or unsaved formula from a gap."""

import io
import re
import struct
from typing import Any, BinaryIO
from zipfile import ZipFile

from coordinator_free.errors import InputError
from peer.tables.archives import checked_members
from peer.tables.source import MAX_CELL_CHARACTERS, cell_too_long

#: calamine holds every cell up to the furthest. Past this many, a tenth of them must be in use.
MAX_SPARSE_CELLS = 4_000_000
#: A cell with a formula, whose value is absent or matches the pattern that is filled in.
_FORMULA = rb"<(\w+:|)c\b([^>]*)>\s*<\1f\b(?:[^>]*/>|[^>]*>([^<]*)</\1f>)\s*"
_FORMULA += rb"(?:<\1v ?/>|<\1v>%b</\1v>)?\s*</\1c>"
_ERROR_RECORDS, _TEXT_RECORD = (3, 11), 6  # BrtCellError, BrtFmlaError and BrtCellSt of [MS-XLSB]


def with_faults_as_text(stream: BinaryIO, label: str) -> BinaryIO:
    """A zipped workbook, unpacked in memory, in which each faulty cell is text that says so."""
    copy = io.BytesIO()
    with ZipFile(stream) as book, ZipFile(copy, "w") as target:
        names = [member.filename for member in checked_members(book, label)]
        # Some libraries save 0 for every formula, and ask Excel to calculate on opening.
        settings = _read(book, "xl/workbook.xml", label) if "xl/workbook.xml" in names else b""
        unsaved = b"0?" if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else b""
        for name in names:
            part = _read(book, name, label)
            if name == "content.xml":
                part = _ods_sheets(part, label)
            elif re.fullmatch(r"xl/worksheets/[^/]*\.bin", name):
                part = _xlsb_sheet(part, label)
            elif b"sheetData" in part[: 1 << 22]:
                part = _xlsx_sheet(part, unsaved, label)
            target.writestr(name, part)
    copy.seek(0)
    return copy


def xls_errors(content: bytes, label: str) -> dict[str, dict[int, list[tuple[int, str]]]]:
    """For each sheet and row number, the columns that hold an error, and its text."""
    import xlrd

    errors: dict[str, Any] = {}
    for sheet in xlrd.open_workbook(file_contents=content, ragged_rows=True, logfile=io.StringIO()):
        _check_area(sheet.nrows * sheet.ncols, sum(map(sheet.row_len, range(sheet.nrows))), label)
        errors[sheet.name] = {
            number: [
                (n, xlrd.error_text_from_code[c.value])
                for n, c in enumerate(row)
                if c.ctype == xlrd.XL_CELL_ERROR
            ]
            for number, row in enumerate(sheet.get_rows(), start=1)
        }
    return errors


def _read(book: ZipFile, name: str, label: str) -> bytes:
    part = io.BytesIO()
    with book.open(name) as stream:
        while block := stream.read(4 * MAX_CELL_CHARACTERS):  # a character takes up to 4 bytes
            if name.endswith(".xml") and len(block) > MAX_CELL_CHARACTERS and b"<" not in block:
                raise cell_too_long(label)
            part.write(block)
    return part.getvalue()


def _xlsx_sheet(xml: bytes, unsaved: bytes, label: str) -> bytes:
    def as_text(cell: re.Match[bytes]) -> bytes:
        if b't="str"' in cell[2]:  # its value is the empty text
            return cell[0]
        place = b"".join(re.findall(rb' r="\w+"', cell[2]))
        return b'<c%b t="str"><v>=%b</v></c>' % (place, cell[3] or b"(shared)")

    columns = re.findall(rb'c r="([A-Z]+)[^>/]*>', xml)  # of the cells that are not empty
    end = max(xml.rfind(b"v>"), xml.rfind(b"is>"), 0)
    last_row = re.findall(rb' r="[A-Z]*(\d+)"', xml[max(0, end - 10_000) : end])
    letters = max(set(columns), key=lambda name: (len(name), name), default=b"")
    width = sum((letter - 64) * 26**n for n, letter in enumerate(letters[::-1]))
    _check_area(width * int(last_row[-1] if last_row else 0), len(columns), label)
    if b"f>" in xml:
        xml = re.sub(_FORMULA % unsaved, as_text, xml)
    return xml.replace(b' t="e"', b' t="str"')


def _ods_sheets(xml: bytes, label: str) -> bytes:
    for sheet in xml.split(b"<table:table "):
        rows = height = width = used = 0
        for row in sheet.split(b"<table:table-row"):
            rows += int((re.findall(rb'rows-repeated="(\d+)"', row) or [1])[0])
            if (end := row.find(b">", row.rfind(b"value-type"))) > 0 and b"value-type" in row:
                repeats = re.findall(rb'columns-repeated="(\d+)"', row[:end])
                cells = row.count(b"value-type")
                height, used = rows, used + cells
                width = max(width, cells + sum(map(int, repeats)))
        _check_area(height * width, used, label)
    # LibreOffice saves a formula whose value is the empty text with an empty paragraph.
    unsaved = rb'(<table:table-cell(?![^>]*(?:value-type|><text:p/>))[^>]*formula="[^"=]*([^"]*)")'
    xml = re.sub(unsaved, rb'\1 office:value-type="string" office:string-value="\2"', xml)
    return re.sub(rb'( office:string-value="")? calcext:value-type="error"', b"", xml)


def _xlsb_sheet(records: bytes, label: str) -> bytes:
    stream, copy = io.BytesIO(records), bytearray()
    row = height = width = used = 0
    while (start := stream.tell()) < len(records):
        kind, body = _varint(stream), stream.read(_varint(stream))
        if kind == 0:
            row = struct.unpack_from("<I", body)[0]
        elif 2 <= kind <= 11:  # a cell with a value, which starts with its column
            height, width, used = row, max(width, struct.unpack_from("<I", body)[0]), used + 1
        if kind in _ERROR_RECORDS:
            text = "#N/A" if body[8] == 0x2A else "#ERROR!"
            body = body[:8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            copy += bytes([_TEXT_RECORD, len(body)]) + body
        else:
            copy += records[start : stream.tell()]
    _check_area(height * width, used, label)
    return bytes(copy)


def _varint(stream: BinaryIO) -> int:
    byte = stream.read(1)[0]
    return byte if byte < 128 else byte - 128 + 128 * _varint(stream)


def _check_area(area: int, used: int, label: str) -> None:
    if area > max(MAX_SPARSE_CELLS, 10 * used):
        raise InputError(
            f"{label} has a sheet that spans {area:,} cells, past the limit on a nearly empty "
            f"sheet, {MAX_SPARSE_CELLS:,}\nDelete stray cells far below or beside the table."
        )
