import csv
import io
import json
import math
from pathlib import Path

import pytest
from rich.console import Console

from rare_sim.report.documents import as_latex, as_markdown
from rare_sim.report.files import write_files
from rare_sim.report.numbers import in_full, percent, scientific
from rare_sim.report.records import as_csv, as_json
from rare_sim.report.terminal import print_result
from rare_sim.results import Result, Row

NASTY = "=1+1 | <b>*x*</b> [red]y[/red] $5_ & 50% \\input{z} \x1b[2J\nend"


def result(case="", log10=-1203.5):
    rows = (
        Row(case, {}, "overflow", 9, "exact", log10_estimate=log10),
        Row(case, {}, "overflow", 9, "asymptotic", log10_estimate=-math.inf),
    )
    return Result("study", case, 1, rows, {}, {})


def test_numbers():
    assert scientific(math.log10(9.9996e-5), 4) == "1.000e-04"
    assert scientific(-1203.5, 2) == "3.2e-1204"
    assert [in_full(x) for x in (0.0, math.log10(0.125), -math.inf)] == ["1e+00", "1.25e-01", "0"]
    assert [percent(x) for x in (0.005, 0.0999, 0.71)] == ["0.50%", "10%", "71%"]


def test_values_beyond_a_double_are_written_in_full():
    tiny, zero = csv.DictReader(io.StringIO(as_csv([result()])))
    assert (tiny["estimate"], tiny["log10_estimate"], tiny["ci_low"]) == (
        "3.16227766017e-1204",
        "-1203.5",
        "",
    )
    assert (zero["estimate"], zero["log10_estimate"]) == ("0", "-inf")
    tiny, zero = json.loads(as_json([result()]), parse_constant=pytest.fail)["rows"]
    assert (tiny["estimate"], zero["estimate"], zero["log10_estimate"]) == (
        "3.16227766017e-1204",
        0,
        None,
    )
    assert r"9 & $3.16228 \times 10^{-1204}$ & 0 \\" in as_latex(result())


def test_users_text_stays_text():
    assert next(csv.DictReader(io.StringIO(as_csv([result(NASTY)]))))["case"].startswith("'=1+1")
    assert json.loads(as_json([result(NASTY)]))["rows"][0]["case"] == NASTY
    assert r"\=1+1 \| \<b\>\*x\*\</b\> \[red\]y" in as_markdown(result(NASTY))
    assert r"\$5\_ \& 50\% \textbackslash{}input\{z\}" in as_latex(result(NASTY))
    console = Console(file=io.StringIO(), width=40, markup=False)
    print_result(result(NASTY), console)
    shown = console.file.getvalue()
    assert "[red]y[/red]" in shown
    assert "\x1b" not in shown
    assert "3.16228e-1204" in shown, "a narrow terminal must not cut digits"


def test_a_failed_write_keeps_the_earlier_files(tmp_path, monkeypatch):
    write_files(result(log10=-1), tmp_path)
    before, original = {path.name: path.read_bytes() for path in tmp_path.iterdir()}, Path.open

    def full_disk(path, *arguments, **keys):
        if path.name.startswith(".study.json"):
            raise OSError(28, "No space left on device")
        return original(path, *arguments, **keys)

    monkeypatch.setattr(Path, "open", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_files(result(log10=-2), tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert sorted(before) == ["study.csv", "study.json", "study.md"]
