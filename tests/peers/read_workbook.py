"""Reads a workbook from standard input with openpyxl. Prints each cell's type and value, sheet by sheet."""

import io
import json
import sys

import openpyxl

book = openpyxl.load_workbook(io.BytesIO(sys.stdin.buffer.read()))
sheets = {}
for sheet in book:
    headings, *rows = sheet.iter_rows()
    sheets[sheet.title] = [
        {
            name.value: [cell.data_type, cell.value]
            for name, cell in zip(headings, row, strict=True)
            if cell.value is not None
        }
        for row in rows
    ]
print(json.dumps(sheets, default=str))
