"""Write one data frame in every format that subpert reads."""

import bz2
import gzip
import lzma
import struct
import zipfile

import pandas as pd
import pyreadstat
import xlwt


def as_typed(frame):
    """For formats with no float32: each such number as a person would have typed it."""
    narrow = frame.select_dtypes("float32")
    return frame.assign(**{name: narrow[name].astype(str).astype(float) for name in narrow})


def plain_rows(frame):
    cells = as_typed(frame).astype(object)
    return [list(frame.columns), *cells.where(cells.notna(), None).to_numpy().tolist()]


def coded(frame):
    """As statistics packages hold it: numbers only, with labels for the codes of categories."""
    labels, frame = {}, frame.copy()
    for name in frame.select_dtypes("category"):
        labels[name] = dict(enumerate(frame[name].cat.categories, start=1))
        frame[name] = (frame[name].cat.codes + 1).where(frame[name].notna())
    return frame.astype(dict.fromkeys(frame.select_dtypes(["bool", "boolean"]), float)), labels


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/site.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/export/._site.csv", b"\0\5\x16\7")


def write_r_table(frame, path):
    def cell(value):
        if isinstance(value, str):
            return f'"{value}"'
        return "NA" if value is None else str(value).upper()

    header, *rows = plain_rows(frame)
    named = [header, *([str(n), *row] for n, row in enumerate(rows, start=1))]
    path.write_text("".join(" ".join(map(cell, row)) + "\n" for row in named))


def write_excel(frame, path, engine="openpyxl"):
    with path.open("wb") as file:
        as_typed(frame).to_excel(file, index=False, engine=engine)


def rewrite_zip(path, *edits):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in edits:
        assert any(old in part for part in parts.values()), old
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


def write_strict(frame, path):
    write_excel(frame, path)
    usual, strict = b"http://schemas.openxmlformats.org/%b/2006/", b"http://purl.oclc.org/ooxml/%b/"
    rewrite_zip(path, *((usual % n, strict % n) for n in (b"spreadsheetml", b"officeDocument")))


def write_xls(frame, path):
    sheet = (book := xlwt.Workbook()).add_sheet("S")
    for number, row in enumerate(plain_rows(frame)):
        for column, cell in enumerate(row):
            if cell == "#DIV/0!":
                sheet.row(number).set_cell_error(column, cell)
            elif cell is not None:
                sheet.write(number, column, cell)
    book.save(path)


def write_xlsb(frame, path):
    """The few records of [MS-XLSB] that a sheet of values needs."""

    def record(kind, body=b""):
        numbers = ([n] if n < 128 else [n % 128 + 128, n // 128] for n in (kind, len(body)))
        return b"".join(map(bytes, numbers)) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<II", column, 0)
        if value == "#DIV/0!":
            return record(3, place + b"\x07")
        if isinstance(value, str):
            return record(6, place + text(value))
        if isinstance(value, bool):
            return record(4, place + bytes([value]))
        return record(1, place) if value is None else record(5, place + struct.pack("<d", value))

    size = struct.pack("<4I", 0, len(frame), 0, frame.shape[1] - 1)
    sheet = record(129) + record(148, size) + record(145)
    for number, row in enumerate(plain_rows(frame)):
        sheet += record(0, struct.pack("<I", number) + bytes(13))
        sheet += b"".join(cell(*pair) for pair in enumerate(row))
    entry = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("S"))
    link = '<Relationship Id="rId1" Type="{}" Target="{}"/>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    links = {"_rels/.rels": link.format(kind + "officeDocument", "xl/workbook.bin")}
    links["xl/_rels/workbook.bin.rels"] = link.format(kind + "worksheet", "worksheets/sheet1.bin")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.bin", record(131) + entry + record(144) + record(132))
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146) + record(130))
        for name, content in links.items():
            archive.writestr(name, f"<Relationships>{content}</Relationships>")


def write_sav(frame, path, **how):
    frame, labels = coded(as_typed(frame))
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **how)


def write_dta(frame, path, version):
    frame, labels = coded(frame)
    frame.to_stata(path, write_index=False, value_labels=labels, version=version)


def write_xpt(frame, path):
    words = {
        name: frame[name].astype(object).fillna("") for name in frame.select_dtypes("category")
    }
    pyreadstat.write_xport(coded(as_typed(frame).assign(**words))[0], path)


def packed(module):
    return lambda frame, path: path.write_bytes(module.compress(frame.to_csv().encode()))


WORKBOOKS = {
    "xlsx": write_excel,
    "strict xlsx": write_strict,
    "xls": write_xls,
    "xlsb": write_xlsb,
    "ods": lambda frame, path: write_excel(frame, path, "odf"),
}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "German csv": lambda frame, path: as_typed(frame).to_csv(path, sep=";", decimal=","),
    "write.table": write_r_table,
    "gzip": packed(gzip),
    "bz2": packed(bz2),
    "xz": packed(lzma),
    "zip": write_zip,
    **WORKBOOKS,
    "parquet": pd.DataFrame.to_parquet,
    "gzipped parquet": lambda frame, path: path.write_bytes(gzip.compress(frame.to_parquet())),
    "feather": pd.DataFrame.to_feather,
    "sav": write_sav,
    "zsav": lambda frame, path: write_sav(frame, path, compress=True),
    "dta": lambda frame, path: write_dta(frame, path, 118),
    "old dta": lambda frame, path: write_dta(frame, path, 114),
    "xpt": write_xpt,
}
