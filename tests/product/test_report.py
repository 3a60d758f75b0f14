import contextlib
import csv
import io
import json
import math
from pathlib import Path

import pytest

from rare_sim.report.documents import as_latex, as_markdown
from rare_sim.report.files import write_files
from rare_sim.report.numbers import in_full, percent, scientific
from rare_sim.report.records import as_csv, as_json
from rare_sim.report.terminal import Console, print_result
from rare_sim.results.rows import Result, Row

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
    assert tiny["estimate"] == "3.16227766017e-1204"
    assert tiny["log10_estimate"] == "-1203.5"
    assert tiny["ci_low"] == ""
    assert zero["estimate"] == "0"
    assert zero["log10_estimate"] == "-inf"
    tiny, zero = json.loads(as_json([result()]), parse_constant=pytest.fail)["rows"]
    assert tiny["estimate"] == "3.16227766017e-1204"
    assert zero["estimate"] == 0
    assert zero["log10_estimate"] is None
    assert r"9 & $3.16228 \times 10^{-1204}$ & 0 \\" in as_latex(result())


def test_users_text_stays_text():
    assert next(csv.DictReader(io.StringIO(as_csv([result(NASTY)]))))["case"].startswith("'=1+1")
    assert json.loads(as_json([result(NASTY)]))["rows"][0]["case"] == NASTY
    assert r"\=1+1 \| \<b\>\*x\*\</b\> \[red\]y" in as_markdown(result(NASTY))
    assert r"\$5\_ \& 50\% \textbackslash{}input\{z\}" in as_latex(result(NASTY))
    text = shown(result(NASTY), width=40)
    assert "[red]y[/red]" in text
    assert "\x1b" not in text
    assert "3.16228e-1204" in text, "a narrow terminal must not cut digits"


def test_a_failed_write_keeps_the_earlier_files(tmp_path, monkeypatch):
    write_files(result(log10=-1), tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    original = Path.open

    def full_disk(path, *arguments, **keys):
        if path.name.startswith(".study.json"):
            raise OSError(28, "No space left on device")
        return original(path, *arguments, **keys)

    monkeypatch.setattr(Path, "open", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_files(result(log10=-2), tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert sorted(before) == ["study.csv", "study.json", "study.md"]


def shown(result, width=80):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        console = Console()
        console.width = width
        print_result(result, console)
    return output.getvalue()


def simulated(method, estimate, error, events, case="", point=None):
    logs = [math.log10(estimate * factor) for factor in (1, 1 - 2 * error, 1 + 2 * error)]
    figures = logs[0], error, *logs[1:], 99, 99, events
    kind = "plain" if method == "standard" else "accelerated"
    return Row(case, point or {}, "loss", 9, method, "ok", "", *figures, kind=kind)


def test_a_wide_table_is_folded_into_80_columns():
    point = {"parameters.environment.service_rates.3": 2, "parameters.sources.1.off_to_on": 1}
    methods = "is", "guided", "reversal", "standard", "splitting"
    rows = [
        simulated(m, n * 1e-9, 1e-3, 1, "a long name " * 3, point) for n, m in enumerate(methods, 1)
    ]
    text = shown(Result("study", "", 1, tuple(rows), {}, {}))
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"{n}.00" in text for n in range(1, 6))


@pytest.mark.parametrize(
    ("error", "text"), [(0.2, " 1.2e-05"), (0.45, " 1e-05"), (0.002, " 1.235e-05")]
)
def test_the_terminal_stops_at_the_first_uncertain_digit(error, text):
    assert text in shown(Result("study", "", 1, (simulated("is", 1.23456e-5, error, 1),), {}, {}))


def test_the_saving_is_measured_where_standard_has_hits_and_bounded_elsewhere():
    tilted = simulated("is", 1e-8, 0.01, 10**4)
    plain = simulated("standard", 1e-8, 0.1, 10**10)
    assert "standard took 1e8 times" in shown(Result("", "", 1, (tilted, plain), {}, {}))
    assert "would take some 1e8 times" in shown(Result("", "", 1, (tilted,), {}, {}))
