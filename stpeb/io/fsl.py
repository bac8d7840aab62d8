"""The text format of FSL's design.mat, .con, .grp and .fts: /Key value lines, then /Matrix and its rows."""

import re

from stpeb.errors import InputError

_KEY = re.compile(r"/\s*([a-z]+\d*)[\s:=,;]*(.*)", re.IGNORECASE)
_MARK = re.compile(r"^[ \t]*/[ \t]*(matrix|numwaves|numpoints|numcontrasts|contrastname)", re.IGNORECASE | re.MULTILINE)


def is_fsl(text: str) -> bool:
    return _MARK.search(text) is not None


def parse_fsl(source: str, text: str) -> tuple[dict[str, str], list[tuple[int, list[str]]]]:
    """The header, with keys in lower case, and each row of the matrix with its line number."""
    header, rows = {}, []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if key := _KEY.fullmatch(line):
            header[key[1].lower()] = key[2]
            line = key[2] if key[1].lower() == "matrix" else ""
        # Commas separate cells only where nothing else does; otherwise they may be decimal commas.
        cells = re.split(r"[,;]?\s+|;", line.strip(",; \t"))
        if len(cells) == 1 and header.get("numwaves") != "1":
            cells = cells[0].split(",")
        if any(cells) and not line.startswith(("#", "%")):
            rows.append((number, cells))
    if not rows:
        raise InputError(f"{source} has no rows after /Matrix. Add them.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(f"{source}, line {number} has {len(cells)} values, not {len(rows[0][1])}. Correct it.")
    counts = {"NumWaves": len(rows[0][1]), "NumPoints": len(rows), "NumContrasts": len(rows)}
    for name, count in counts.items():
        if (stated := header.get(name.lower(), "").strip(",; ")) and not re.fullmatch(rf"0*{count}(\.0*)?", stated):
            raise InputError(f"{source} says /{name} {stated}, but its matrix has {count}. Correct one of them.")
    return header, rows
