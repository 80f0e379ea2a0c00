"""Letting users type paths, formulas and boundary names as they are. Hydra's grammar would refuse many."""

import re

from dgnn.config.schema import PATH_KEYS, PATH_LIST_KEYS, key_for_name

_FORMULA_KEYS = re.compile(
    r"\+*(initial\.\w+|boundaries\..+\.(density|velocity|pressure|temperature|partner)|sponge\.rate|equation\.body_force)"
)


def quote(text: str) -> str:
    text = text.strip()
    if text == "null" or (len(text) > 1 and text[0] == text[-1] and text[0] in "'\""):
        return text
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def quote_paths(argument: str, sweeping: bool) -> str:
    """Hydra's grammar refuses brackets and non-ASCII letters in bare values, and paths have them."""
    key, _, value = argument.partition("=")
    if key in PATH_LIST_KEYS and not re.search("['\"]", value):
        items = value[1:-1] if value[:1] + value[-1:] == "[]" else value
        return f"{key}=[{','.join(quote(item) for item in items.split(',') if item)}]"
    if key in PATH_KEYS and value and value[0] not in "'\"":
        return f"{key}={','.join(map(quote, value.split(',') if sweeping else [value]))}"
    return argument


def _outer_items(text: str) -> list[str]:
    """Split at the commas that no bracket encloses."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth == 0:
            items.append("")
        else:
            items[-1] += letter
    return items


def _quote_formula(text: str) -> str:
    text = text.strip()
    if text[:1] + text[-1:] == "[]":
        return f"[{','.join(map(_quote_formula, _outer_items(text[1:-1])))}]"
    is_sweep = re.match(r"(range|choice|interval)\(", text)
    return text if is_sweep or re.fullmatch(r"[\w.+-]*|\$\{.*\}", text, re.ASCII) else quote(text)


def quote_formulas(argument: str) -> str:
    key, equals, value = argument.partition("=")
    if not equals:
        return argument
    if _FORMULA_KEYS.fullmatch(key) and not re.search("['\"]", value):
        value = ",".join(map(_quote_formula, _outer_items(value)))
    if found := re.fullmatch(r"([+~]*)boundaries\.(.+?)(\.\w+(?:\._target_)?)?", key):
        # A preset may have the key already, or not.
        key = f"{found[1] if found[1] == '~' else '++'}boundaries.{key_for_name(found[2])}{found[3] or ''}"
    return f"{key}={value}"
