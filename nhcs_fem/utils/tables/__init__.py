"""Reading users' tables, as spreadsheets and data tools save them in CSV and similar text.

Read `spreadsheet.py` first: it gives a table's columns by name. It builds on `rows.py`, which finds
the header and splits the lines into cells, and on `numerals.py`, which turns a cell into a number.
"""
