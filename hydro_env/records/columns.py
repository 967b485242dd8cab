"""Which columns and rows of a table the user means, their units, and the numbers in them.

A unit is looked for in the column's header, then in a column of units, then in the text around the
table. A word that scales the numbers must be part of that unit, or else the column is refused.

A code for a missing value that the file or the user declares always holds. One such as -999 is
guessed only where no real value could be like it. In prices and net inflows, the user must say.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from hydro_env.arrays import Array
from hydro_env.records import units, words
from hydro_env.records.grids import cells
from hydro_env.records.grids.cells import distinct, figure, matches, sample, texts_in
from hydro_env.records.options import Options, no_row, option
from hydro_env.records.tables import STATION, Table
from hydro_env.records.units import FLOW, NUMBER, PRICE, VOLUME, Quantity, Unit, units_in
from hydro_env.records.words import MISSING, fold, has_word, words_of
from hydro_env.spec import unknown

_TELLS_APART = r"(id|param(eter)?|variable|river|reservoir|location|currency)$|station|site|gauge"
_MULTIPLE = (
    r"(?<![a-z])(?:thousand|million|billion|hundred|tausend|millier|millon|milho|milhar|migliaia|"
    r"miles de|lakh|crore|tens of|(?:mio|mill\.|mln|mrd|tsd|mil)(?![a-z])|[km](?:[€$]|eur|usd))|"
    r"(?:(?<![a-z])x|[*\u00d7/]|\bin) ?(?:10|0\.0*1|1[, ]000)|[(\[] ?'?(?:1,?0|0)0+'?s?\b|\b10\^|"
    r"\b1?e\+?\d+ ?(?:m3|\))|\d(?:cfs|cms|m3)"
)
_POWER_OF_TEN = r"(?<![a-z\d.])(?:1,?00+|000)s?(?=\W*$)|\(k\)"
_SCALED_VALUES = re.compile(
    r"\bin (?:thousand|million|hundred|tens of|tausend|1,?000)|(?:multipl|divid)\w+ (?:\w+ )?by 10|"
    r"\ben (?:milliers|miles|mill[io]+n)|(?:factor|multiplier|scale)\W+(?:10+|0\.0*1)\b|"
    r"[(\[](?:[x\u00d7] ?1,?0+|'?000s?|thousands|millions)[)\]]"
)
# What makes a bracket's text a unit, even one that is unknown, and not a remark such as "daily".
_LIKE_A_UNIT = re.compile(
    r"/ ?[shd]\b|\^|\bper\b|(?:m|ft)3\b|cubic|gallon|lit(?:er|re)|acre|foot|barrel|\bcents?\b|"
    r"\b(?:gal|gpd|ore|ct)\b"
)
_NO_UNIT = re.compile(
    r"daily|weekly|hourly|mean|avg|max|min|total|net|gross|obs|sim|est|live|active|usable|"
    r"upper|lower|end|start|final|actual|raw|value|[\W\d]*"
)
_ABOUT_UNITS = r"unit(?:s|e|a|code|_of_measure)?|unidade?|einheit|enhet|eenheid|uom"
_ABSENCE = (
    r"missing|no[ _-]?data|no value|not available|fill_?value|rinval|invalid|\bgaps?\b|\bnull\b|"
    r"fehlwert|fehlend|lucke|manquant|lacune|faltante|ausente|sin dato|sem dado|mancant|"
    r"ontbrekend|saknas|mangl|not (?:measured|recorded|observed)|no (?:measurement|reading|record)|"
    r"^\W*(?:na|nan|mv) ?[=:]"
)
_CODE = r"(?<![\d.,-])(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![\d%]|[-/:.]\d| %)"
_CODE_AFTER = rf"(?:{_ABSENCE})[^\d|]{{0,50}}?{_CODE}((?:(?:[,; ]| or | and )+-[\d.]*\d)*)"
_CODE_BEFORE = rf"{_CODE}[^\d|,;]{{1,30}}?(?:{_ABSENCE})()"
# Without such a word, "missing values: 12" is a count.
_SAYS_CODE = re.compile(
    r"code|mark|flag|indicat|denot|shown|written|given as|set to|means|_value|rinval|\d ?= ?[a-z]|"
    r"(?:missing|no ?data|value|fehlwert|\bna|nan|mv) ?=|(?:value|fehlwert|no ?data) ?:"
)
_LOW_CODE = rf"{cells.NINES}|-(?:999+\d|3276[78])\.0|.*e\+\d+"
_HIGH_CODE = r"(?:7777+|8888+|32767|65535)\.0|999+\.9*0?|.*e\+\d+"
_IF_MISSING = f"if it stands for a missing value, list it in {option('missing')}"
_IF_REAL = f"if it is real, in {option('real')}"
_MARKET_PRICES = -1000.0, 20_000.0  # the lowest floor and the highest cap of the markets
_LOAD = re.compile(r"(?<![a-z])(?:load|demand|consumption)(?![a-z])")


Selection = tuple[Table, dict[str, str]]  # the rows that are meant, and {name in result: column}


def select(table: Table, options: Options, quantity: Quantity) -> list[Selection]:
    """One selection for the columns side by side, and one for each station that is stacked."""
    table = rows_where(table, options)
    if not table.numeric_columns and not any(map(table.matching, options.columns)):
        raise ValueError(f"no column holds numbers; the columns are {list(table.columns)}")
    asked = list(options.columns)
    if asked == ["all"] and not table.matching("all"):
        is_stacked = STATION in table.columns and table.columns[STATION].is_label
        asked = [*(texts_in(table.columns[STATION].cells) if is_stacked else table.numeric_columns)]
    names, selections = [] if asked else _usual(table, quantity), []
    for wanted in asked:
        partly = [name for name in table.numeric_columns if has_word(name, wanted)]
        if table.matching(wanted):
            names.append(table.find(wanted))
        elif found := _station(table, str(wanted)):
            own = _rows_with(table, *found)
            selections.append((own, {found[1]: _usual(own, quantity)[0]}))
        elif len(partly) == 1 and not str(wanted).isdecimal():  # as "NO2 Price (EUR)" has NO2
            names += partly
        else:
            stations = table.labels.get(STATION, [])
            raise ValueError(unknown("column", wanted, [*stations, *table.columns]))
    selections = [(table, {name: name for name in names})] * bool(names) + selections
    for own, chosen in selections:
        _check_rows(own)
        for name in chosen.values():
            _check_column(own, name, quantity, options)
    return selections


def rows_where(table: Table, options: Options) -> Table:
    for label, value in options.where.items():
        table = _rows_with(table, table.find(label), str(value))
    return table


def _rows_with(table: Table, label: str, value: str) -> Table:
    own = table.columns[label].cells
    if not len(rows := np.flatnonzero(pc.equal(own, value))):
        raise ValueError(f"no row has {label} = {value}; it has {', '.join(texts_in(own, 8))}")
    return table.take(rows)


def _station(table: Table, wanted: str) -> tuple[str, str] | None:
    """The column that holds a station's name, and that name in full."""
    labels = sorted(table.labels.items(), key=lambda item: item[0] != STATION)
    for is_meant in (lambda text: fold(text) == fold(wanted), lambda text: has_word(text, wanted)):
        for label, texts in labels:
            if len(meant := list(filter(is_meant, texts))) == 1:
                return label, meant[0]
    return None


def _check_rows(table: Table) -> None:
    for name, texts in table.labels.items():
        if re.match(_TELLS_APART, fold(name)) and 1 < len(texts) <= len(table.lines) / 2:
            raise ValueError(
                f"the rows mix several values of {name} ({', '.join(texts[:5])}); choose one with "
                f"{option('column')}, or with {option('where')} as in {name}={texts[0]}"
            )


def _check_column(table: Table, name: str, quantity: Quantity, options: Options) -> None:
    """Refuse a column if the file's words say that its numbers are something else."""
    meaning, above = table.meaning(name), fold(table.preamble)
    if table.columns[name].has_other_dates:
        raise ValueError(
            f"{name!r} stands beside a second column of dates, which differ from the first; "
            "give each table a file or a sheet of its own"
        )
    if word := words.TRANSFORMED.search(words_of(meaning)) or words.LOGARITHM.search(above):
        raise ValueError(
            f"by the word {word[0].strip(' ([_),]')!r}, {name!r} is not the {quantity.name} "
            f"itself; convert it back and rename it, or choose another {option('column')}"
        )
    if quantity == PRICE and not options.columns and _is_no_price(name):
        ask = f"if it is one, name it with {option('column')}"
        raise ValueError(f"by its name, {name!r} is no price; {ask}")
    others = [words.STORED, words.LEVEL] if options.columns else [words.NOT_FLOW]
    word = next(filter(None, (other.search(words_of(meaning)) for other in others)), None)
    if not word and len(table.numeric_columns) == 1 and not _suggests(above, FLOW):
        word = words.STORED.search(above)
    if quantity == FLOW and word and not (options.unit and options.columns) and not _moves(meaning):
        raise ValueError(
            f"by the word {word[0]!r}, {name!r} is no flow; if it is one, give both the "
            f"{option('column')} and the {option('unit')}"
        )


def _suggests(text: str, quantity: Quantity) -> bool:
    """A bare volume may be stored or may flow, so it suggests neither."""
    has_unit = quantity != VOLUME and quantity.units_in(text, rates_only=quantity == FLOW)
    return bool(has_unit) or any(map(quantity.words.search, (fold(text), words_of(text))))


def _moves(text: str) -> bool:
    return _suggests(text, FLOW) or bool(re.search("releas|spill|turbin|change|divers", fold(text)))


def _is_no_flow(text: str) -> bool:
    return bool(words.NOT_FLOW.search(words_of(text))) and not words.FLOW.search(fold(text))


def _is_no_price(text: str) -> bool:
    is_money = _suggests(text, PRICE) or units.currencies_in(text) or "cost" in fold(text)
    return not is_money and bool(_LOAD.search(words_of(text)))


def _usual(table: Table, quantity: Quantity) -> list[str]:
    """The column that holds the quantity, where the user names none."""
    possible = numeric = table.numeric_columns
    if quantity == FLOW:
        if all(re.fullmatch(r"[a-z]{0,4}[-_ ]?\d{2}[a-z]{0,2}\d{3,}", fold(n)) for n in numeric):
            return numeric  # the numbers of gauges
        possible = [name for name in numeric if not _is_no_flow(name)]
    priced = [n for n in possible if quantity.units_in(n) and words.PRICE.search(words_of(n))]
    # A column without values may be the one that is meant.
    empty = [n for n, texts in table.labels.items() if set(map(fold, texts)) <= MISSING]
    empty = [n for n in empty if _suggests(n, quantity) and not words.LABEL.search(fold(n))]
    rivals = [] if any("inflow" in fold(name) for name in possible) else empty
    choices = (
        [name for name in possible if quantity == PRICE and table.format.is_price(name)],
        priced if len(priced) == 1 else [],  # the other prices are then its parts
        [name for name in possible if _suggests(name, quantity)] + rivals,
        [name for name in possible if _suggests(table.meaning(name), quantity)],
        [name for name in possible if words.VALUE.fullmatch(fold(name))],
        [name for name in possible if quantity == PRICE and not _suggests(name, units.POWER)],
        possible,
    )
    if len(chosen := next(filter(None, choices), [])) == 1 and chosen != rivals:
        return chosen
    doubt = f"the {quantity.name} column is {'ambiguous' if possible else 'not there'}"
    doubt = f"the column {rivals[0]!r} is empty" if rivals else doubt
    more = ", or 'all'" * (quantity == FLOW) if possible else f", and give the {option('unit')}"
    raise ValueError(f"{doubt}; choose with {option('column')} among {numeric}{more}")


def likely_quantity(table: Table, options: Options) -> Quantity:
    """What the columns asked for, or else the table, seem to hold. Without a sign, flows."""
    names = [name for column in options.columns for name in table.matching(column)]
    meanings = [table.meaning(name) for name in names or table.numeric_columns]
    if any(map(table.format.is_price, names or table.numeric_columns)):
        return PRICE
    flows = [text for text in meanings if not _is_no_flow(text)]
    for quantity in units.QUANTITIES.values():
        texts = [options.unit or "", *(flows if quantity == FLOW else meanings)]
        fitting = (t for t in texts if quantity.units_in(t) or not units_in(t))
        if any(_moves(t) if quantity == FLOW else _suggests(t, quantity) for t in fitting):
            return quantity
    if table.format.currency or any(map(units.currencies_in, meanings)):
        return PRICE
    above = FLOW, PRICE, VOLUME, units.POWER  # what a title may say; levels are often a gauge's
    return next((q for q in above if _suggests(table.preamble, q)), FLOW)


class Stated(NamedTuple):
    """A `unit`, or else a `misfit`: a text that stands where one would, and is none for this.

    A misfit `is_certain` if it is clearly the unit of something else.
    """

    unit: Unit | None = None
    where: str = "its header"
    misfit: str = ""
    is_certain: bool = True


def stated_unit(table: Table, name: str, quantity: Quantity) -> Stated:
    places = (_in_the_header, _in_a_column, _in_the_text)
    stated = next(filter(None, (place(table, name, quantity) for place in places)), Stated())
    around = f"{table.preamble}\n{table.footer}".splitlines()
    around += map(" ".join, table.shared.items())
    scaled = [line for line in around if _SCALED_VALUES.search(fold(line))]
    for text in [name, *table.columns[name].aliases, *table.shared.values(), *scaled, stated.where]:
        pattern = f"{_MULTIPLE}|{_POWER_OF_TEN}" if text == name and stated.unit else _MULTIPLE
        factors = [factor.strip("([x* )") for factor in re.findall(pattern, fold(text))]
        spelt = [unit.text for unit in quantity.units_in(text) if unit == stated.unit]
        is_applied = any(all(factor in unit for factor in factors) for unit in spelt)
        if (factors or text in scaled) and not is_applied:
            return Stated(misfit=f"a multiple of some unit ({text[:60]!r})", is_certain=False)
    return stated


def _in_the_header(table: Table, name: str, quantity: Quantity) -> Stated | None:
    code, coded = table.format.coded_unit
    bracketed = re.findall(r"[(\[](?!column)([^)\]]*)", fold(name))
    bracketed += re.findall(r"[ _]([mb]g|[tk]cm|[mk]cf|bbl|kl)$", fold(name))  # of several sizes
    own = units_in(name) or quantity.units_in(words_of(name))
    # A cell that is a unit and nothing else may be a bare volume, or a unit of something else.
    above = [fold(alias).strip("()[]") for alias in table.columns[name].aliases if len(alias) > 2]
    bare = [text for text in above if text in {fold(unit.text) for unit in units_in(text)}]
    found = [{unit for unit in own if unit.dimension in quantity.dimensions}]
    found += [quantity.units_in(text, quantity == FLOW and text not in bare) for text in above]
    for fitting in filter(None, found):
        return Stated(misfit="several units") if len(fitting) > 1 else Stated(fitting.pop())
    if any(re.search(code, text) for text in (name, *map("=".join, table.shared.items()))):
        return _as_unit(coded, f"its {table.format.publisher} code", quantity)
    if quantity == NUMBER or (quantity == PRICE and not bracketed and table.format.is_price(name)):
        return None  # a share may be in proportion to anything, and a market's price is known
    if own and (bracketed or quantity != FLOW):
        return Stated(misfit=min(unit.text for unit in own), is_certain=bool(bracketed))
    for text in bare + bracketed:
        is_unknown = re.fullmatch(r"\S{1,8}", text) and not _NO_UNIT.fullmatch(text)
        is_like = _LIKE_A_UNIT.search(text) or ("/" in text and units.currencies_in(text))
        if text in bare or is_like or (is_unknown and quantity != FLOW and not quantity.is_money):
            return Stated(misfit=text, is_certain=text in bare)
    return None


def _as_unit(text: str, where: str, quantity: Quantity) -> Stated | None:
    """A text that is meant for a unit. A currency alone leaves the unit open."""
    if len(found := quantity.units_in(f"price {text}" if quantity.is_money else text)) == 1:
        return Stated(found.pop(), where)
    if quantity.is_money and units.currencies_in(text) and not re.search("/|per ", text):
        return None
    return None if quantity == NUMBER else Stated(misfit=text, is_certain=bool(units_in(text)))


def _in_a_column(table: Table, name: str, quantity: Quantity) -> Stated | None:
    for label, texts in table.labels.items():
        if texts and re.search(rf"(?:^|[ _.])(?:{_ABOUT_UNITS})(?:.name| of.*)?$", words_of(label)):
            found = {_as_unit(text, "the unit column", quantity) for text in texts}
            return found.pop() if len(found) == 1 else Stated(misfit=" and ".join(texts[:3]))
    return None


def _in_the_text(table: Table, name: str, quantity: Quantity) -> Stated | None:
    """A bare "mm" or "hm3" counts only on a line about this quantity or about units."""
    if quantity == NUMBER or (quantity == FLOW and "/" in name):
        return None  # the header has a unit of its own, which is unknown
    lines = re.sub("(?<=CUNIT)", " ", table.preamble).splitlines()  # a key glued to its value
    lines += [text for text in table.shared.values() if quantity.words.search(fold(text))]
    naming = [line for line in lines if len(name) > 5 and fold(name) in fold(line)]
    below = re.findall(r"(?im)^(?:\W*units?\b|.*\b\w+s(?: are)? in\b).*", table.footer)
    for candidates in (naming, lines, below):
        found: dict[Unit, str] = {}
        for line, text in zip(candidates, map(fold, candidates), strict=True):
            about = re.search(rf"{quantity.words.pattern}|\b(?:{_ABOUT_UNITS})\b|volume", text)
            is_short = len(line.split()) <= 3 or re.search(r" in [^:=]*$", text)
            if quantity == FLOW and (about or not words.NOT_FLOW.search(text)):
                found |= dict.fromkeys(FLOW.units_in(line, not about or "mm-dd" in text), line)
            elif quantity != FLOW and (about or is_short or quantity == PRICE):
                found |= dict.fromkeys(quantity.units_in(re.sub(units.AN_AMOUNT, "", text)), line)
        if len(found) > 1:
            return Stated(misfit=" or ".join(sorted(unit.text for unit in found)), is_certain=False)
        for unit, line in found.items():
            return Stated(unit, f"the text {line.strip()[:100]!r}")
    stated = re.search(rf"(?im)^\W*(?:{_ABOUT_UNITS})\b[ :=,;]*(.{{1,40}})$", table.preamble)
    is_single = len(table.numeric_columns) == 1
    return _as_unit(stated[1], "the text above", quantity) if stated and is_single else None


def stated_currencies(table: Table, name: str) -> set[str]:
    """The currencies that a column of prices may be in; none where the file does not say."""
    about = rf"^\W*(?:currency|wahrung|valuta|devise|moneda|moeda|{_ABOUT_UNITS})\W*"
    labels = [t for name, own in table.labels.items() if re.match(about, fold(name)) for t in own]
    around = fold(f"{table.preamble}\n{table.footer}")
    lines = re.findall(rf"(?m){about}(.*)|^(.*(?:wh\b|pri|prec|preis|currency).*)", around)
    column = table.columns[name]
    texts = name, *column.aliases, *labels, " ".join(sample(column.cells, 5))
    # Whatever stands in a currency's place is one, though it be unknown.
    unknown = set(re.findall(r"[(\[] ?([^\s/(\[]{2,}) ?/ ?[MG]Wh", name))
    found = next(filter(None, map(units.currencies_in, [*texts, *map("".join, lines)])), unknown)
    usual = {table.format.currency} - {""}
    return found & usual or found or usual


def values_of(table: Table, name: str, quantity: Quantity, options: Options) -> Array:
    """A column's numbers, with NaN for the codes that stand for a missing value."""
    column, asked = table.columns[name], [str(code) for code in options.missing]
    absent, declared = _declared_codes([table.preamble, table.footer, *column.aliases, name])
    absent |= MISSING | set(map(fold, asked))
    decimal = options.decimal or cells.decimal_mark(column.cells, table.typed, absent)
    values = cells.parse_numbers(column.cells, decimal, absent, quantity.is_money)
    if np.isinf(values[row := int(np.isinf(values).argmax())]):
        wrong = f"{column.cells[row].as_py()!r} is not a number with the decimal mark {decimal!r}"
        raise ValueError(f"line {table.lines[row]}: {wrong}; {_IF_MISSING}")
    listed = [float(code.replace(",", ".")) for code in map(figure, asked) if code]
    values[np.isin(values, declared + listed)] = np.nan
    if declared:
        table.notes.append(f"{name}: {_listed(declared)} is missing, as the file says")
    unsettled = np.where(options.is_real(values), np.nan, values)
    if quantity.is_money or (quantity == FLOW and is_net_inflow(values, name)):
        for code in doubtful_codes(unsettled, quantity.is_money):
            raise _may_be_a_code(table.lines[np.argmax(values == code)], code)
    elif len(guessed := guessed_codes(unsettled, never_negative=quantity in (FLOW, VOLUME))):
        values[np.isin(values, guessed)] = np.nan
        table.notes.append(f"{name}: {_listed(guessed)} is taken as a code for a missing value")
    for label in (label for label in table.labels if words.REMARK.search(fold(label))):
        values[matches(table.columns[label].cells, "(?i)missing|no data|invalid")] = np.nan
    _refuse_outliers(table, values, quantity.is_money, options)
    return values


def _listed(codes: Array | list[float]) -> str:
    return " or ".join(str(float(code)).removesuffix(".0") for code in codes)


def _may_be_a_code(line: object, code: float) -> ValueError:
    return ValueError(
        f"line {line}: {_listed([code])} looks like a code; {_IF_MISSING}, or {_IF_REAL}"
    )


def _refuse_outliers(table: Table, values: Array, is_money: bool, options: Options) -> None:
    """A code such as 9999 is far above the rest. A total or a station's number may bear a date."""
    highest, count = np.fmax.reduce(values), len(values)
    row, others = int(np.argmax(values == highest)), values[values < highest]
    stands_out = highest > 3 * others.max(initial=0) > 0
    may_be_real = options.is_real(highest) or (is_money and highest <= _MARKET_PRICES[1])
    if stands_out and not may_be_real and re.fullmatch(_HIGH_CODE, str(highest)):
        raise _may_be_a_code(table.lines[row], highest)
    if stands_out and row in (0, count - 1) and np.isclose(highest, others.sum(), rtol=1e-4):
        raise no_row(table.lines[row], "its value is the sum of all the others")
    for label in (label for label, texts in table.labels.items() if len(texts) <= count / 3):
        codes, texts = distinct(table.columns[label].cells)
        for rare in np.flatnonzero(np.bincount(codes) <= count / 6).tolist():
            own, text = int(np.argmax(codes == rare)), fold(texts[rare])
            is_at_an_end = not 1 < own < count - 2 and (codes == rare).sum() == 1
            is_odd = words.NO_DATUM.search(text) or (stands_out and own == row and len(text) > 2)
            if words.TOTAL.search(text) or (is_at_an_end and is_odd):
                raise no_row(table.lines[own], f"by its remark, {text!r}, it is no measurement")


def _declared_codes(remarks: list[str]) -> tuple[set[str], list[float]]:
    """The texts and the numbers that stand for a missing value, by the text around the table."""
    texts, numbers = set[str](), list[float]()
    for line in map(fold, "\n".join(remarks).splitlines()):
        if len(line) > 2000 or not re.search(_ABSENCE, line):
            continue
        # A word counts only if a cell holds just that word, where a number should be.
        texts |= {word for word in re.findall(r"""[^\s,;:="'()]+""", line) if not figure(word)}
        for match in (*re.finditer(_CODE_AFTER, line), *re.finditer(_CODE_BEFORE, line)):
            code = match[1].replace(",", ".")
            is_other = re.search(r"qual|status|number of|count|^\W*flags?\b", line)
            is_other = is_other or re.search(r"no flow|dry|blank|empty", match[0])
            if re.match(r"-|(\d)\1\1|.*e", code) or (_SAYS_CODE.search(match[0]) and not is_other):
                numbers += map(float, [code, *re.findall(r"-\d+(?:\.\d+)?", match[2])])
                texts.add(match[1])
    return texts, list(dict.fromkeys(numbers))


def _nines(values: Array) -> Array:
    """Runs of nines, the like of -9998, and the lowest numbers of 16-bit integers and of floats."""
    low = np.unique(values[values <= -99])
    return low[[bool(re.fullmatch(_LOW_CODE, str(value))) for value in low.tolist()]]


def is_net_inflow(values: Array, name: str) -> bool:
    """Whether flows are named as net, or are often negative, or deeply so."""
    nines = _nines(values)
    ordinary = values[(values < 0) & ~np.isin(values, nines)]
    if len(np.unique(ordinary)) < 2 or words.NET.search(words_of(name)):
        return bool(words.NET.search(words_of(name)))
    is_deep = len(nines) > 0 and ordinary.min() < nines.max() / 10
    return is_deep or len(ordinary) > 0.005 * len(values)


def doubtful_codes(values: Array, is_money: bool) -> Array:
    """The runs of nines that are likelier codes than prices or net inflows.

    The like of -9999 always is. So is -99 or -999 if it comes more often than any other negative
    number, or as a flow that lies far below all others.
    """
    nines = _nines(values)
    others, counts = np.unique(values[(values < 0) & ~np.isin(values, nines)], return_counts=True)
    is_frequent = (values[:, None] == nines).sum(0) > counts.max(initial=1)
    stands_out = (nines < 3 * others.min(initial=0)) & (not is_money)
    return nines[(nines < _MARKET_PRICES[0]) | is_frequent | stands_out]


def guessed_codes(values: Array, never_negative: bool) -> Array:
    """Runs of nines, and for a flow or a volume also a round number that is its only negative."""
    negatives, nines = np.unique(values[values < 0]), _nines(values)
    if never_negative and len(others := np.setdiff1d(negatives, nines)) == 1:
        is_repeated = others[0] in (-1, -9) and (values == others[0]).sum() > 2
        if is_repeated or re.fullmatch(r"-(?:(\d)\1\1+|100+)\.0", str(others[0])):
            return negatives
    return nines
