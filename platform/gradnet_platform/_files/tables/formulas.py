"""Keeping text from being taken for a spreadsheet formula, in a way that can be undone."""

import re

_RISKY_START = re.compile(r"'*([=+\-@\s]|\Z)")
_RISKY_END = re.compile(r"\s'*\Z")
_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def guard(text: str) -> str:
    """The text with an apostrophe before a formula, and around spaces that a reader would trim."""
    if _RISKY_END.search(text):
        return f"'{text}'"
    return f"'{text}" if _RISKY_START.match(text) and not _NUMBER.fullmatch(text) else text


def unguard(cell: str) -> str:
    """The text that `guard` made this cell from. Any other cell, like 's-Gravenhage, stays."""
    if cell.startswith("'"):
        return next((text for text in (cell[1:], cell[1:-1]) if guard(text) == cell), cell)
    return cell
