import csv

from pipeline import files
from pipeline.record import prepare
from pipeline.report import table

ROWS = {
    "columns": ["name", "ess", "ess_sd"],
    "data": [["=a|b_c & 5%\n", 0.98765, 0.0123], [-1, None, None]],
}


def test_users_text_stays_text_in_every_form():
    assert "| =a\\|b_c \\& 5% | 0.988 ± 0.012 |" in table.render(ROWS)
    assert r"=a\textbar{}b\_c \& 5\% & 0.988 $\pm$ 0.012 \\" in table.render(ROWS, "latex")
    rows = list(csv.reader(table.render(ROWS, "csv").splitlines(keepends=True)))
    assert rows[1:] == [["'=a|b_c & 5%\n", "0.98765", "0.0123"], ["-1", "", ""]]


def test_only_seeds_share_a_row_and_labels_are_whole():
    changes = [{}, {"seed": 2}, {"end.point": 1.0004}, {"evaluate.refine": 1}]
    runs = [prepare.prepare("ou", keys, str(i)) for i, keys in enumerate(changes)]
    for run in runs:
        files.write_json(run.metrics_file, {"ess": run.job().seed / 4})
    lines = table.render(table.of_runs(runs)).replace(" ", "").splitlines()
    assert lines[0] == "|end.point|evaluate.refine|runs|ess|"
    assert lines[2:] == ["|1|4|2|0.375±0.18|", "|1.0004|4|1|0.25|", "|1|1|1|0.25|"]
    assert "sde.noise_sd" in table.render({"columns": ["sde.noise_sd", "runs"], "data": [[1, 1]]})
