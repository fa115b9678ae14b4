"""Users' text as text: never mathematics or TeX, and never a missing glyph."""

from functools import cache
from typing import Any

from matplotlib import font_manager

_FAMILY = "DejaVu Sans"  # Matplotlib ships it, so pictures look the same everywhere
_NO_LETTERS = ("Last Resort", "STIX", "cm")  # placeholders and mathematical symbols


def lettering(text: object, most: int = 24) -> tuple[str, dict[str, Any]]:
    """The text, cut to `most` characters, and the keywords that make Matplotlib draw it literally.

    A character that no installed font has is spelt as its escape, such as \\u6771.
    """
    words = " ".join(str(text).split())
    families, spelt = {_FAMILY: None}, []
    for character in words[: most + 1]:
        family = _FAMILY if " " <= character <= "~" else _family_with(character)
        families[family or _FAMILY] = None
        spelt.append(character if family else character.encode("unicode_escape").decode())
    words = "".join(spelt if len(spelt) <= most else [*spelt[: most - 1], "…"])
    return words, {"family": list(families), "parse_math": False, "usetex": False}


@cache
def _family_with(character: str) -> str | None:
    if not character.isprintable():
        return None
    return next((name for name in _families() if _has(name, character)), None)


@cache
def _families() -> list[str]:
    """The installed families with a regular face, which Matplotlib picks without a warning."""
    regular = {
        font.name
        for font in font_manager.fontManager.ttflist
        if (font.weight, font.style) == (400, "normal") and not font.name.startswith(_NO_LETTERS)
    }
    return [_FAMILY, *sorted(regular - {_FAMILY})]


def _has(family: str, character: str) -> bool:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return False
