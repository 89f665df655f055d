"""Users' tables, as spreadsheets and data tools save them."""
