import openpyxl
import pytest


@pytest.fixture
def save(tmp_path):
    """Save text, bytes, or a workbook given as {sheet: rows}, and return its path."""

    def save(content, name="a.csv"):
        path = tmp_path / name
        if isinstance(content, dict):
            book = openpyxl.Workbook(write_only=True)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
