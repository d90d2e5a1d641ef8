"""Lines written as in MATLAB or AMPL, rewritten for an error message. Valid lines are left as they are."""

from __future__ import annotations

import re

from ncmodel.expressions.text import printable

_STRING_OR_COMMENT = re.compile(r""""[^"\n]*"|(?<![\w)\]])'[^'\n]*'|#.*""")
_DECLARATION = re.compile(r"\s*(data|param|var|let|def|option|report|m(in|ax)imi[sz]e)\b")
_MATRIX = re.compile(r"(?<![\w)\]])\[([-+\d.eE\s,;]+)\]")
_MOST_LINES, _LONGEST_LINE, _SEARCHED_LINES = 5, 200, 2000


def advice(text: str, line: int) -> str:
    """What to write for the line at fault and for others like it; empty if that line shows no such habit."""
    lines = text.split("\n", _SEARCHED_LINES)[:_SEARCHED_LINES]
    found, is_constraint, depth = {}, False, 0
    for number, old in enumerate(lines, 1):
        is_constraint = is_constraint or re.match(r"\s*(subject\s+to\b|s\.t\.)", old, re.I) is not None
        if len(old) <= _LONGEST_LINE and (new := _rewritten(old, is_constraint, depth > 0)) != old:
            found[number] = new.strip()
        code = _STRING_OR_COMMENT.sub("", old)
        depth += sum(map(code.count, "([")) - sum(map(code.count, ")]"))
    if line not in found:
        return ""
    numbers = [line, *(number for number in found if number > line)][:_MOST_LINES]
    return " ".join(f"Write line {number} as `{printable(found[number])}`." for number in numbers)


def _rewritten(line: str, is_constraint: bool, is_in_brackets: bool) -> str:
    if re.match(r"%|//", line) and not is_in_brackets:
        return re.sub(r"^(%+|//)", "#", line)
    kept = _STRING_OR_COMMENT.findall(line)
    code = _STRING_OR_COMMENT.sub("\0", line.replace("\0", ""))
    code = _MATRIX.sub(_matrix, code)
    code = re.sub(r"(?<=[\w)\]])'\s*\*\s*", ".T @ ", code)
    code = re.sub(r"(?<=[\w)\]])'", ".T", code)
    code = re.sub(r"(?<!\d)\.([*/^])", r"\1", code).replace("=<", "<=").replace("=>", ">=")
    if is_constraint and not is_in_brackets and not _DECLARATION.match(code):
        code = re.sub(r"(?<![=<>!])=(?!=)", lambda m: "=" if _depth(m.string[: m.start()]) else "==", code)
    code = re.sub(r"(?<![\w.])(\d+\.?\d*)(?![eEjJ_]\b|[eE][-+]?\d|_\d)(?=[^\W\d]|\()", r"\1 * ", code)
    return re.sub("\0", lambda _: kept.pop(0), code)


def _depth(code: str) -> int:
    return code.count("(") - code.count(")")


def _matrix(match: re.Match[str]) -> str:
    if ";" not in match[1] and not re.search(r"[\d.]\s+[\d.]", match[1]):
        return match[0]
    rows = [row.replace(",", " ").split() for row in match[1].split(";") if row.strip()]
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        return f"[{', '.join(entry for row in rows for entry in row)}]"
    return "[" + ", ".join(f"[{', '.join(row)}]" for row in rows) + "]"
