import csv

from pipeline import table

ROWS = {
    "columns": ["name", "ess", "ess_sd"],
    "data": [["=a|b_c & 5%\n", 0.98765, 0.0123], [-1, None, None]],
}


def test_users_text_stays_text_in_every_form():
    assert "| =a\\|b_c \\& 5% | 0.988 ± 0.012 |" in table.render(ROWS)
    assert r"=a\textbar{}b\_c \& 5\% & 0.988 $\pm$ 0.012 \\" in table.render(ROWS, "latex")
    rows = list(csv.reader(table.render(ROWS, "csv").splitlines(keepends=True)))
    assert rows[1:] == [["'=a|b_c & 5%\n", "0.98765", "0.0123"], ["-1", "", ""]]
