"""What each column of a variables table means. A filled column is understood, harmless, or named to the user."""

import difflib
import re
import unicodedata
from pathlib import Path

from pfail.common.errors import InputError, brief
from pfail.common.expression import canonical
from pfail.files.grid import Grid
from pfail.files.numerals import is_blank

_SPELLINGS = {
    "name": "name variable variables variablename var randomvariable randomvariables basicvariable parameter symbol rv",
    "dist": (
        "dist distribution distr distrib distributiontype type family pdf law actualdistribution "
        "probabilitydistribution"
    ),
    "mean": "mean meanvalue average avg expectedvalue expectation mu μ",
    "value": "value",
    "std": "std sd stddev stdev stddeviation stdeviation standarddeviation standarddev sigma σ",
    "cov": "cov cv coefficientofvariation coeffofvariation coefofvariation coeffofvar variationcoefficient",
    "variance": "variance",
    "lower": "lower min minimum low lb xmin lowest",
    "upper": "upper max maximum high ub xmax highest",
    "mode": "mode mostlikely mostlikelyvalue",
    "size": "size copies",
    "location": "location loc locationparameter",
    "characteristic": "characteristic characteristicvalue",
    "fractile": "fractile",
    "nominal": "nominal nominalvalue",
    "bias": "bias biasfactor",
    "maximum_of": "maximumof maxof",
    "present": "present",
    "shift": "shift offset",
    "scale": "scale scaleparameter",
    "shape": "shape shapeparameter",
    **{key: key.replace("_", "") for key in ("rate", "log_mean", "log_std", "shape_lower", "shape_upper")},
    **{key: key for key in ("alpha", "beta", "α", "β")},  # read only so that they are refused with the choices
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}
_SIDES = {"lower": "lower|low|left|minimum|min|below", "upper": "upper|high|right|maximum|max|above"}
_CUT = "truncat(?:ion|ed|e)|trunc|cutoff|cut"
_END = "bound(?:ary)?|limit|value|val|point|end|at"
_REMARK = re.compile(
    r"(units?|dimensions?|notes?|remarks?|comments?|descriptions?|desc|definition|sources?|references?|refs?|meaning"
    r"|quantity|property|label|model|side|date|code|id|no|nr|number|index|item|row|group|category|member|page)?"
)
# An unknown column with one of these in its heading, and numbers in it, would change the problem.
_OF_A_PARAMETER = re.compile(
    r"trunc|bound|limit|cut|clip|^min|^max|min$|max$|left|right|lower|upper|range|shift|offset|threshold|bias|factor"
    r"|multipl|corr|skew|param|^p(ar)?[0-9]$|quantile|percentile|period"
)
_BRACKETS = re.compile(r"\((.*?)\)|\[(.*?)\]")
_CHANGES_THE_NUMBER = re.compile(
    r"\b(ln|log)|^[x×*·/]\s*[0-9]|^10\s*(\^|\*\*|[⁰¹²³⁴⁵⁶⁷⁸⁹⁻])|^1e[-+]?[0-9]|^1000\b|thousand|million", re.I
)
# What a mean, a std or a bound must not be qualified by.
_ANOTHER_QUANTITY = re.compile(
    r"\brel|fractile|quantile|percentile|characteristic|nominal|median|design"
    r"|sigmas|factor|ratio|fraction|of (the )?mean",
    re.I,
)
_IN_THE_VARIABLES_UNIT = ("mean", "value", "std", "lower", "upper", "truncate_lower", "truncate_upper", "mode")
_UNIT = re.compile(r"([kMGmcµμ]?(N|Pa|m|g|Nm|W|J|Hz)|[kp]s[if]|kips?|lbf?|in|ft|t|bar|deg|rad)([0-9²³]|\b(?! \w{3}))")
_SORTS_THE_ROWS = ("side", "model", "category", "group")
_QUALIFIES_A_FAMILY = re.compile(r"min|max|smallest|largest|trunc|shift|log|^i{1,3}$|^[123](\.0)?$", re.I)


def word(heading: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"\(.*?\)|\[.*?\]|\bin %|\bpercent\b", "", canonical(heading).casefold()))


def key_of(heading: str) -> str | None:
    text = word(heading)
    whole = re.sub(r"[\W_]+", "", heading.casefold())  # as in "Truncation (left)"
    for side, words in _SIDES.items():
        if re.fullmatch(f"({_CUT})({_END})?({words})({_END})?|({words})({_END})?({_CUT})({_END})?", text):
            return f"truncate_{side}"
        if re.fullmatch(f"({_CUT})({words})", whole):
            return f"truncate_{side}"
        if re.fullmatch(f"({words})({_END})|({_END})({words})", text):
            return side
    return _KEYS.get(text)


def unit_in(heading: str) -> str:
    """That in the brackets of a heading such as "Mean [MPa]"."""
    insides = ("".join(parts).strip() for parts in _BRACKETS.findall(heading))
    has_one = key_of(heading) in _IN_THE_VARIABLES_UNIT
    return next((inside for inside in insides if has_one and _UNIT.match(inside) and not key_of(inside)), "")


def rate_header(cells: list[str]) -> int:
    keys = {key_of(cell) for cell in cells} - {None}
    return len(keys) if "name" in keys and len(keys) > 1 else 0


def columns_of(path: Path, grid: Grid, notes: list[str]) -> dict[str, int]:
    """The place of each parameter. `notes` gets a warning for each filled column that is passed over."""
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(grid.header):
        if key := key_of(heading):
            places.setdefault(key, []).append(place)
    for place, heading in enumerate(grid.header):
        if not key_of(heading):
            _account_for(path, grid, place, set(places), notes)
    # Beside a column of descriptions there is often one of symbols, and beside Distribution a Type.
    places["name"] = [max(places["name"], key=lambda place: _as_names(grid, place))]
    for place in [place for place in places.get("dist", []) if word(grid.header[place]) == "type"]:
        if len(places["dist"]) > 1:
            places["dist"].remove(place)
            _refuse_qualifiers(path, grid, place, _filled(grid, place))
    for key, found in places.items():
        if len(found) != 1:
            raise InputError(f"{path} has more than one column for {key}. Keep one.")
    columns = {key: found[0] for key, found in places.items()}
    _refuse_other_scales(path, [grid.header[place] for key, place in columns.items() if key not in ("name", "dist")])
    return columns


def _filled(grid: Grid, place: int) -> list[tuple[int, str]]:
    return [(row, str(cells[place])) for row, cells in grid.rows if not is_blank(cells[place])]


def _account_for(path: Path, grid: Grid, place: int, understood: set[str], notes: list[str]) -> None:
    heading, text, filled = grid.header[place], word(grid.header[place]), _filled(grid, place)
    numbers = [cell for _, cell in filled if re.fullmatch(r"[-+−]?[0-9.,]+([eE][-+]?[0-9]+)? ?%?", cell)]
    is_an_index = len(numbers) == len(grid.rows) and place == 0
    if text in _SORTS_THE_ROWS:
        _refuse_qualifiers(path, grid, place, [(row, cell) for row, cell in filled if cell.isalpha()])
    is_a_remark = _REMARK.fullmatch(text) and (text not in ("", "quantity") or not numbers or is_an_index)
    if not filled or is_a_remark:
        return
    near = [_KEYS[meant] for meant in difflib.get_close_matches(text, _KEYS, 1, 0.75)]
    if near and near[0] not in understood:
        raise InputError(f"{path} has a column {brief(heading)}. Did you mean '{near[0]}'? If not, head it 'notes'.")
    column = f"the column {brief(heading)}" if heading else f"column {place + 1}, which has no heading,"
    where = f"{path}, row {filled[0][0]}: {column} holds {brief(filled[0][1])}"
    fix = "Head it with a parameter's name, such as lower, upper or shift; or 'notes' if it does not matter."
    if numbers and _OF_A_PARAMETER.search(text):
        raise InputError(f"{where}, which pfail does not understand. {fix}")
    notes.append(f"{where}, which was ignored. {fix}")


def _as_names(grid: Grid, place: int) -> tuple[int, bool]:
    return sum(str(cells[place]).isidentifier() for _, cells in grid.rows), word(grid.header[place]) == "symbol"


def _refuse_qualifiers(path: Path, grid: Grid, place: int, cells: list[tuple[int, str]]) -> None:
    for row, cell in cells:
        if any(_QUALIFIES_A_FAMILY.fullmatch(re.sub("(ima|imum|ated|ed)$", "", part)) for part in cell.lower().split()):
            raise InputError(
                f"{path}, row {row}: its {word(grid.header[place])}, {brief(cell)}, may change what its "
                "distribution is. Name that in full, as gumbel-min, and head this column 'notes'."
            )


def _refuse_other_scales(path: Path, headings: list[str]) -> None:
    """A heading's brackets usually hold a unit, which is harmless while all the columns share it."""
    units = {}
    for heading in headings:
        for inside in ("".join(parts).strip() for parts in _BRACKETS.findall(heading)):
            key, named = key_of(heading), key_of(inside)
            is_another = _ANOTHER_QUANTITY.search(inside) or (named == "std" != key) or named in ("cov", "variance")
            if _CHANGES_THE_NUMBER.search(inside) or (is_another and key in _IN_THE_VARIABLES_UNIT):
                raise InputError(
                    f"{path} has a column {brief(heading)}, whose numbers are not the parameter's own. Write them out "
                    "in full; or head them by what they are, as cov, characteristic, log_mean or log_std."
                )
            if key in _IN_THE_VARIABLES_UNIT and _UNIT.match(inside) and not named:
                units[unicodedata.normalize("NFKC", inside).replace("^", "").replace(" ", "")] = heading
    if len(units) > 1:
        raise InputError(f"{path} has the columns {' and '.join(map(brief, units.values()))}. Give them one unit.")
