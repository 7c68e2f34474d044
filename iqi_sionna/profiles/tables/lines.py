"""The lines of a file without comments and markup, and the cells of a line."""

import csv
import re

from iqi_sionna._support.text import plain_minus
from iqi_sionna.profiles.tables.names import MU, is_unit
from iqi_sionna.profiles.tables.numbers import is_number
from iqi_sionna.profiles.tables.table import Text

# In order of trust: a comma may be a decimal mark, and a space may be inside a name.
DELIMITERS = ("\t", ";", "|", "&", ",", " ")
MAX_LINES = 2000
MAX_CELLS = 600
MAX_CHARACTERS = 250_000

# A spreadsheet's error value, such as #N/A, must not make its path vanish as a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?!(N/?[AVD]|[A-Z/0]+[!?]|#+)\s*[,;|\t]))", re.IGNORECASE)
_RULE = re.compile(r"[-=+:|_~,;&\"\s\u2500-\u257f]*|\s*(```|~~~)\w*\s*")
_OPEN_QUOTE = re.compile(r'(^|[,;\t]) ?"[^"]+$')
_TOKEN = re.compile(
    r'"[^"]{0,200}"|(?i:n?los path|line of sight)(?!\S)'
    r"|(?:\([^()]{0,60}\)|\[[^\[\]]{0,60}\]|[^ \t])+"
)
_LOOKALIKES = str.maketrans(
    {
        **dict.fromkeys("\u2502\u2503\u2551", "|"),
        **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\f", ""),
        "\N{FULLWIDTH FULL STOP}": ".",
        # Word keeps the Symbol font's mu in a private code point.
        "\uf06d": MU,
    }
)
_MARKUP = (
    (r"(?<=\\\\)\s*%.*", ""),
    (r"\\\\(\[\w{1,9}\])?", "\n"),
    (r"\\(begin|end)\{\w{1,20}\*?\}(\[\w{1,9}\])?(\{([^{}]|\{[^{}]{0,20}\}){0,80}\}){0,2}", ""),
    (r"\\(hline|toprule|midrule|bottomrule|centering)", ""),
    (r"\\(cline|cmidrule|label|rowcolor)(\(\w{1,2}\))?\{[^{}]{0,80}\}", ""),
    (r"\\(multirow|multicolumn(?=\{1\}))\{-?\d+\}\{[^{}]{0,20}\}", ""),
    (r"\\(text(bf|it|rm)?|math(bf|rm)|emph|bf|rm|it|si|SI|num|qty|unit|thead)\b ?", ""),
    (r"\\(mu|upmu|textmu)\b ?|\\micro(?=\\second)", MU),
    (r"\\nano(?=\\second)", "n"),
    (r"\\second", "s"),
    (r"\\decibel", "dB"),
    (r"\\times", "x"),
    (r"\\infty", "inf"),
    (r"\\,", "\N{THIN SPACE}"),
    (r"~|\\ |<br ?/?>|&nbsp;", " "),
    (r"</?(b|i|em|strong)>", ""),
    (r"--(?=\d)", "-"),
    (r"\*\*|[`${}\\]", ""),
)


def content_lines(text: str, header_in_comment: bool = False) -> list[Text]:
    """The lines that say something. `header_in_comment` keeps the comments at the top."""
    lines: list[Text] = []
    for number, line in enumerate(plain_minus(text).translate(_LOOKALIKES).split("\n"), 1):
        if _RULE.fullmatch(line):
            continue
        if not _COMMENT.match(line):
            header_in_comment = False
            lines += [Text(number, part) for part in _unmarked(line) if not _RULE.fullmatch(part)]
        elif header_in_comment:
            lines = [*lines[-9:], Text(number, line.lstrip("#%/ "))]
        if len(lines) > MAX_LINES:
            raise ValueError(f"it has over {MAX_LINES} lines, too many for a profile's paths")
    if sum(len(line.text) for line in lines) > MAX_CHARACTERS:
        raise ValueError(f"its table has over {MAX_CHARACTERS} characters, too many for a profile")
    return _quotes_closed(lines)


def _unmarked(line: str) -> list[str]:
    """The rows in a line of LaTeX or Markdown, as plain text."""
    if "|" in line or "&" in line or line.lstrip().startswith("\\"):
        for pattern, plain in _MARKUP:
            line = re.sub(pattern, plain, line)
    return line.split("\n")


def _quotes_closed(lines: list[Text]) -> list[Text]:
    """A spreadsheet's cell may hold line breaks, between quotes."""
    joined: list[Text] = []
    position = 0
    while position < len(lines):
        number, text = lines[position]
        position += 1
        if text.count('"') % 2 and _OPEN_QUOTE.search(text):
            longer = text
            for extra, line in enumerate(lines[position : position + 12], 1):
                longer += " " + line.text
                if longer.count('"') % 2 == 0:
                    text, position = longer, position + extra
                    break
        joined.append(Text(number, text))
    return joined


def split(line: Text, delimiter: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    if delimiter == " ":
        cells = _tokens(line.text)
    else:
        row = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) > MAX_CELLS:
        raise line.error(f"it has over {MAX_CELLS} cells, too many for a profile's paths")
    return cells


def _tokens(text: str) -> list[str]:
    """Words and numbers. A bracket stays whole, and a unit stays with its number."""
    # A no-break space may separate thousands, unless the line has no other kind.
    if " " not in text.strip() and "\t" not in text:
        text = text.replace("\N{NO-BREAK SPACE}", " ")
    tokens: list[str] = []
    for found in _TOKEN.findall(text):
        token = found.strip('"').strip()
        is_symbol = token.isalpha() and len(token) <= 4
        if tokens and is_symbol and is_unit(token) and is_number(f"{tokens[-1]} {token}"):
            tokens[-1] += f" {token}"
        elif token or found == '""':
            tokens.append(token)
    return tokens
