"""A table of grants, under the names of `nr.Grant` or those of FAPI's PUSCH PDU (Small Cell Forum, SCF 222)."""

import difflib
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

from ..core.notices import notify
from ..nr import Grant
from ..signals.numerology import SYMBOLS
from .containers import FilePath
from .tables import LONGEST_LIST, TRUTHS, Record, as_list, as_real, as_truth, as_whole, is_empty, plain, read_table

Column = tuple[str, Callable[[Any], Any]]  # The setting that a column gives, and how its cells are read.
# A retransmission may leave these to its first transmission. Any valid values serve to check the rest of its row.
INHERITED = {"tb_size": 24, "target_rate": 0.5}


def _set_bits(value: Any) -> tuple[int, ...]:
    mask = as_whole(value)
    return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


def _coded(*meanings: Any) -> Callable[[Any], Any]:
    """Reads a cell that holds the place of one of the ``meanings``."""

    def read(value: Any) -> Any:
        if as_whole(value) >= len(meanings):
            raise ValueError(f"one of FAPI's codes, from 0 to {len(meanings) - 1}")
        return meanings[as_whole(value)]

    return read


def _fapi_precoding(value: Any) -> bool:
    """FAPI has 0 for enabled. A word means what it says."""
    return as_truth(value) if str(value).strip().lower() in TRUTHS else not as_truth(value)


def _bytes_as_bits(value: Any) -> int | None:
    return 8 * as_whole(value) or None


READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("allocation", "ports", "symbol_allocation", "dmrs_symbols", "slot"), as_list),
    **dict.fromkeys(("transform_precoding", "uplink_r16", "new_data", "ndi"), as_truth),
    "mapping_type": lambda value: str(value).strip().upper(),
    "hopping": lambda value: str(value).strip().lower(),
    "target_rate": as_real,
}
SCHEDULING = ("index", "frame", "slot", "harq_process", "new_data", "ndi")
NAMES = (*(field.name for field in fields(Grant) if field.init), *SCHEDULING)
# Other names for some of ours.
ALIASES = {"size": "tb_size", "dmrs_ports": "ports", "dmrs_port_set": "ports", "slots": "slot", "slot_number": "slot"}
OURS: dict[str, Column] = {
    plain(name): (setting, READERS.get(setting, as_whole))
    for name, setting in ({x: x for x in NAMES} | ALIASES).items()
}
FAPI_COLUMNS: dict[str, Column] = {
    "SFN": ("frame", as_whole),
    "BWPStart": ("bwp_start", as_whole),
    "rbStart": ("rb_start", as_whole),
    "rbSize": ("rb_size", as_whole),
    "resourceAlloc": ("by_bitmap", _coded(True, False)),
    "FrequencyHopping": ("hops", as_truth),
    "StartSymbolIndex": ("first_symbol", as_whole),
    "NrOfSymbols": ("symbols", as_whole),
    "mcsIndex": ("mcs", as_whole),
    "mcsTable": ("mcs_table", _coded(1, 2, 3, 1, 3)),  # The last two are those with transform precoding.
    "TransformPrecoding": ("transform_precoding", _fapi_precoding),
    "nrOfLayers": ("layers", as_whole),
    "dataScramblingId": ("data_id", as_whole),
    "ulDmrsScramblingId": ("n_id", as_whole),
    "puschIdentity": ("precoded_id", as_whole),
    "SCID": ("n_scid", as_whole),
    "ulDmrsSymbPos": ("dmrs_symbols", _set_bits),
    "dmrsConfigType": ("config_type", _coded(1, 2)),
    "dmrsPorts": ("ports", lambda value: _set_bits(value) or (0,)),  # DCI 0_0 names no port, and means port 0.
    "numDmrsCdmGrpsNoData": ("cdm_groups_without_data", as_whole),
    "rvIndex": ("rv", as_whole),
    "harqProcessID": ("harq_process", as_whole),
    "newDataIndicator": ("new_data", as_truth),
    "TBSize": ("tb_size", _bytes_as_bits),
    "tbSizeLbrmBytes": ("buffer_size", _bytes_as_bits),
}
FAPI = {plain(name): column for name, column in FAPI_COLUMNS.items()}


@dataclass(frozen=True)
class Row:
    """One row of a table of grants.

    Attributes:
        place: names it in messages.
        settings: the arguments of its `Grant`, as pairs.
        index: its slot's place in the file, from 0.
        frame, slot: the frame's number, and the numbers of slots within it. With no ``index`` and no ``frame``, the
            row holds in every frame; with no ``slot`` either, in every slot.
        harq_process: together with the RNTI, it tells which earlier block a retransmission belongs to.
        new_data: false for a retransmission. Default: as ``ndi`` says, and else true if ``rv`` is 0.
        ndi: the DCI's new data indicator, which toggles with each new block.
    """

    place: str
    settings: tuple[tuple[str, Any], ...]
    index: int | None = None
    frame: int | None = None
    slot: tuple[int, ...] | None = None
    harq_process: int = 0
    new_data: bool | None = None
    ndi: bool | None = None

    def grant(self, **inherited: Any) -> Grant:
        """Its grant, with the ``inherited`` settings wherever the row has none."""
        try:
            return _grant(tuple((inherited | dict(self.settings)).items()))
        except ValueError as error:
            raise ValueError(f"{self.place}: {error}") from None

    @property
    def layout(self) -> Grant:
        """A grant with this row's pilots and elements. A retransmission's may not have the true size."""
        may_repeat = self.new_data is False or self.ndi is not None or dict(self.settings).get("rv", 0) != 0
        return self.grant(**INHERITED) if may_repeat and not self.new_data else self.grant()


@lru_cache(4096)
def _grant(settings: tuple[tuple[str, Any], ...]) -> Grant:
    return Grant(**dict(settings))


def read_grants(path: FilePath) -> tuple[list[Row], list[str]]:
    """The checked rows of a CSV or JSON table, and the names of the columns that are not used."""
    records = read_table(path, "rnti")
    names = list(dict.fromkeys(name for record in records for name, _ in record.cells))
    columns = _columns(names, str(path))
    unused, given = [name for name in names if name not in columns], {setting for setting, _ in columns.values()}
    absent = {key: setting for key, (setting, _) in (FAPI | OURS).items() if setting in NAMES and setting not in given}
    for name in unused:
        for likely in difflib.get_close_matches(plain(name), absent, 1, 0.85):
            notify("unused_field", f"{path}: the column {name!r} is not used. If it is {absent[likely]}, rename it.")
    rows = [_row(record, columns) for record in records]
    _check_places(rows)
    return rows, unused


def _check_places(rows: list[Row]) -> None:
    """An empty cell must not turn one slot's grant into one that recurs."""
    for names in (("index", "frame"), ("index", "slot")):
        bare = [row for row in rows if all(getattr(row, name) is None for name in names)]
        if 0 < len(bare) < len(rows):
            raise ValueError(f"{bare[0].place} has no {' or '.join(names)}; it needs one, as the other rows have.")


def row_of(place: str, settings: Mapping[str, Any] | Grant) -> Row:
    """The checked row that has these cells, all of which must be known. A `Grant` holds in every slot."""
    if isinstance(settings, Grant):
        given = ((field.name, getattr(settings, field.name)) for field in fields(Grant))
        return Row(place, tuple((name, value) for name, value in given if value is not None))
    columns = _columns(settings, place)
    if unknown := [name for name in settings if name not in columns]:
        raise ValueError(f"{place} has no setting {unknown[0]!r}; it takes {', '.join(NAMES)}, and FAPI's names.")
    return _row(Record(place, [(name, _as_cell(value)) for name, value in settings.items()]), columns)


def _as_cell(value: Any) -> Any:
    """Arrays and ranges as JSON would hold them. A range that is too long for any setting is cut, and so refused."""
    if isinstance(value, range):
        return list(value[:LONGEST_LIST])
    return value.tolist() if hasattr(value, "tolist") else value


def _columns(names: Iterable[str], place: str) -> dict[str, Column]:
    """The meaning of each name that has one."""
    spelt = {plain(name): name for name in names}
    columns = {}
    for name in names:
        key = plain(name)
        if key in FAPI and (key not in OURS or _is_fapis(name, spelt, place)):
            columns[name] = FAPI[key]
        elif key in OURS:
            columns[name] = OURS[key]
    return columns


def _is_fapis(name: str, spelt: dict[str, str], place: str) -> bool:
    """Whose a name is that both have. FAPI's ``mcsTable`` counts from 0, for one, and our ``mcs_table`` from 1."""

    def has_words(name: str) -> bool:
        return re.search(r"[^\W_][\W_]+[^\W_]", name) is not None

    if has_words(name):  # Some programs write all of FAPI's names in this way.
        return has_words(spelt.get("mcsindex", "")) and bool({"uldmrssymbpos", "nrofsymbols"} & set(spelt))
    setting = OURS[plain(name)][0]
    if "mcs" in spelt and plain(setting) == plain(name) and name != "TBSize":
        raise ValueError(
            f"{place} has {name!r} beside {spelt['mcs']!r}, so its numbers may be FAPI's or ours, which differ. "
            f"Rename it {setting} for ours, or rename {spelt['mcs']!r} mcsIndex for FAPI's."
        )
    return True


def _row(record: Record, columns: dict[str, Column]) -> Row:
    values: dict[str, Any] = {}
    for name, cell in record.cells:
        if name not in columns or is_empty(cell):
            continue
        setting, read = columns[name]
        try:
            value = read(cell)
        except ValueError as need:
            raise ValueError(f"{record.place}: {name} is {reprlib.repr(cell)}; it needs {need}.") from None
        if values.setdefault(setting, value) != value:
            raise ValueError(f"{record.place} gives {setting} twice, as {values[setting]!r} and {value!r}.")
    try:
        values = _joined(values)
    except ValueError as error:
        raise ValueError(f"{record.place}: {error}") from None
    scheduling = {name: values.pop(name) for name in SCHEDULING if name in values}
    row = Row(record.place, tuple((name, x) for name, x in values.items() if x is not None), **scheduling)
    row.layout  # noqa: B018 (This refuses settings that the standard does not have.)
    return row


def _joined(values: dict[str, Any]) -> dict[str, Any]:
    """Our settings, from those that FAPI spreads over several fields."""
    if values.get("by_bitmap") and "allocation" not in values:
        raise ValueError("resourceAlloc is 0, for a bitmap; list its resource blocks in a column allocation.")
    if values.get("hops") and "second_hop" not in values:
        raise ValueError("FrequencyHopping is 1; give the second hop's first resource block in a column second_hop.")
    joined: dict[str, Any] = {}
    if "rb_size" in values and "rb_start" in values and not values.get("by_bitmap"):
        if not 0 < values["rb_size"] < LONGEST_LIST:
            raise ValueError(f"rbSize is {values['rb_size']}; it needs the number of resource blocks.")
        start = values["rb_start"] + values.get("bwp_start", 0)
        joined["allocation"] = tuple(range(start, start + values["rb_size"]))
    if "first_symbol" in values or "symbols" in values:
        first = values.get("first_symbol", 0)
        joined["symbol_allocation"] = first, values.get("symbols", SYMBOLS - first)
    if any(symbol + 1 in values["dmrs_symbols"] for symbol in values.get("dmrs_symbols", ())):
        joined["length"] = 2
    if "layers" in values:
        joined["ports"] = values.get("ports", tuple(range(min(values["layers"], LONGEST_LIST))))
        if len(joined["ports"]) != values["layers"]:
            raise ValueError(f"nrOfLayers is {values['layers']}, and the ports are {joined['ports']}; each has one.")
    for name, value in joined.items():
        if values.get(name, value) != value:
            raise ValueError(f"{name} is {reprlib.repr(values[name])}, and FAPI's columns give {reprlib.repr(value)}.")
    if values.get("transform_precoding") and "precoded_id" in values:
        joined |= {"n_id": values["precoded_id"], "data_id": values.get("data_id", values.get("n_id"))}
    values = {name: value for name, value in (values | joined).items() if name in NAMES}
    for name, other in {"rnti": "", "mcs": " (mcsIndex)", "allocation": " (rbStart and rbSize)"}.items():
        if name not in values:
            raise ValueError(f"{name}{other} is missing; every grant needs it.")
    if "frame" in values and "index" not in values and "slot" not in values:
        raise ValueError("it has a frame and no slot; it needs both, or its slot's place in the file as index.")
    return values
