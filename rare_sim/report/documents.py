"""The wide table as Markdown and as LaTeX."""

import re

from rare_sim.report.text import for_latex, for_markdown
from rare_sim.report.wide import Cell, wide_tables
from rare_sim.results.rows import Result

_WITH_EXPONENT = re.compile(r"([<-]?[\d.]+)e([-+]\d+)( [a-z]+|)")


def as_markdown(result: Result) -> str:
    blocks = []
    for table in wide_tables(result):
        header = list(map(for_markdown, table.header))
        lines = [list(map(_markdown_cell, line)) for line in table.lines]
        widths = [max(3, *map(len, column)) for column in zip(header, *lines, strict=True)]
        rule = ["-" * (width - 1) + ":" for width in widths]
        grid = (
            "| " + " | ".join(map(str.rjust, line, widths)) + " |"
            for line in (header, rule, *lines)
        )
        description = result.description if table.rows else ""
        blocks += [f"# {for_markdown(table.title)}", for_markdown(description)]
        blocks += ["\n".join(grid), for_markdown(table.legend)]
        blocks += [f"({n}) {for_markdown(note)}" for n, note in enumerate(table.notes, 1)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _markdown_cell(cell: Cell) -> str:
    text = for_markdown(cell.text) if cell.is_label else cell.text
    return f"{text} ({cell.mark})" if cell.mark else text


def as_latex(result: Result) -> str:
    """`table` environments that need no package."""
    lines = []
    for table in wide_tables(result):
        caption = " ".join([f"{table.title}.", _sentence(result.description), table.legend])
        lines += [r"\begin{table}", r"\centering", rf"\caption{{{for_latex(caption)}}}"]
        lines += [rf"\begin{{tabular}}{{{'r' * len(table.header)}}}", r"\hline"]
        lines += [" & ".join(map(for_latex, table.header)) + r" \\", r"\hline"]
        lines += [" & ".join(map(_latex_cell, line)) + r" \\" for line in table.lines]
        lines += [r"\hline", r"\end{tabular}"]
        for number, note in enumerate(table.notes, 1):
            lines.append(rf"\par{{\footnotesize ({number}) {for_latex(note)}}}")
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def _sentence(text: str) -> str:
    return text.strip().rstrip(".") + "." if text.strip() else ""


def _latex_cell(cell: Cell) -> str:
    number = None if cell.is_label else _WITH_EXPONENT.fullmatch(cell.text)
    text = for_latex(cell.text)
    if number:
        text = rf"${number[1]} \times 10^{{{int(number[2])}}}${number[3]}"
    return rf"{text}\textsuperscript{{({cell.mark})}}" if cell.mark else text
