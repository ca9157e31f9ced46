"""Tables of grants as people save them, under our names and FAPI's."""

import json
import re

import pytest

import torchgevd as tg
from torchgevd.io.grants import read_grants

HEADER = ["index", "rnti", "allocation", "mcs", "mcs_table", "ports", "transform_precoding"]
ROWS = [[0, 17921, "4-11", 9, 2, "0,1", "false"], [1, 7, "3", 4, 1, "2", "true"]]
EXPECTED = [
    (0, tg.nr.Grant(rnti=17921, allocation=range(4, 12), mcs=9, mcs_table=2, ports=(0, 1))),
    (1, tg.nr.Grant(rnti=7, allocation=[3], mcs=4, ports=(2,), transform_precoding=True)),
]
OBJECTS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
FAPI = {"SFN": 391, "Slot": 4, "rnti": 62290, "BWPStart": 2, "rbStart": 5, "rbSize": 5, "mcsIndex": 9, "mcsTable": 1}
FAPI |= {"TBSize": 185, "StartSymbolIndex": 0, "NrOfSymbols": 13, "ulDmrsSymbPos": 1057, "ulDmrsScramblingId": 51}
FAPI |= {"dataScramblingId": 52, "dmrsPorts": 2, "TransformPrecoding": 1, "dmrsConfigType": 0, "harqProcessID": 3}


def text(header=HEADER, rows=ROWS, delimiter=",", end="\n"):
    def cell(x):
        return f'"{x}"' if delimiter in str(x) else str(x)

    return "".join(delimiter.join(map(cell, row)) + end for row in [header, *rows])


def read(tmp_path, content):
    (path := tmp_path / "grants.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_grants(path)[0]


SAVED = {
    "clean": text(),
    "excel": ("sep=;\r\n" + text(delimiter=";", end="\r\n") + ";;;;;;\r\n").encode("utf-8-sig"),
    "tabs": text(delimiter="\t"),
    "a title": "Grants by RNTI for Zoë\n\n".encode("cp1252") + text(end="\r").encode(),
    "spaces": "# " + text(delimiter=" "),
    "spoken header": text([name.replace("_", " ").title() for name in HEADER]),
    "pandas": text(["", *HEADER, "note"], [[5, *row, "=a\nb,"] for row in ROWS]),
    "numbers": text(
        rows=[["0.0", "17,921", "[4 5 6 - 11]", "9,0", "2e0", "0;1", "FALSE"], [1, "0x7", 3.0, 4, "", 2, 1]]
    ),
    "json": json.dumps({"grants": OBJECTS}),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "json columns": json.dumps({name: [row[name] for row in OBJECTS] for name in HEADER}),
    "json by slot": json.dumps([{"index": x["index"], "pdus": [{k: x[k] for k in HEADER[1:]}]} for x in OBJECTS]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_grants(form, tmp_path):
    assert [(row.index, row.grant()) for row in read(tmp_path, SAVED[form])] == EXPECTED


@pytest.mark.parametrize("spell", [str, str.upper, lambda x: re.sub(r"(?<=[a-z])(?=[A-Z])", "_", x).lower()])
def test_fapis_columns_have_fapis_units_and_codes(spell, tmp_path):
    names = [spell(name).replace("tbsize", "tb_size") for name in FAPI]
    (row,) = read(tmp_path, text(names, [FAPI.values()]))
    place = {"allocation": range(7, 12), "symbol_allocation": (0, 13), "dmrs_symbols": (0, 5, 10), "ports": (1,)}
    expected = tg.nr.Grant(rnti=62290, mcs=9, mcs_table=2, n_id=51, data_id=52, tb_size=1480, **place)
    assert (row.grant(), row.frame, row.slot, row.harq_process) == (expected, 391, (4,), 3)
    assert expected.replace(tb_size=None).size == 1480


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("index", "#REF!", "line 3: index is '#REF!'"),
        ("index", "n/a", "line 3 has no index or frame"),
        ("mcs", 40, "line 3: mcs is 40"),
        ("mcs", 29, "line 3: mcs is 29.*retransmissions"),
        ("mcs", "", "line 3: mcs .*is missing"),
        ("mcs", "4.5", "line 3: mcs is '4.5'; it needs a whole number"),
        ("rnti", "17.000", "line 3: rnti .* decimals or thousands"),
        ("allocation", "11-Apr", "line 3: allocation is '11-Apr'"),
        ("allocation", "0-99999999999", "line 3: allocation"),
        ("ports", "0,1", "line 3: transform_precoding needs one layer"),
    ],
)
def test_a_bad_cell_is_named_with_its_line(column, cell, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text(rows=[ROWS[0], (OBJECTS[1] | {column: cell}).values()]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text().replace('"', ""), "line 2 has 8 cells"),
        (text()[:-8], "line 3 has 5 cells"),
        (text().replace("mcs_table", "mcsTable"), "may be FAPI's or ours"),
        (text(rows=[]), "no rows"),
        (text([*HEADER, "mcsIndex"], [[*ROWS[0], 3]]), "mcs twice"),
        (text([*FAPI, "resourceAlloc"], [[*FAPI.values(), 0]]), "line 2: resourceAlloc is 0"),
        (json.dumps(OBJECTS)[:-9], "cannot be read"),
        (json.dumps([OBJECTS[0], {"mcs": 3}]), "object with rnti"),
        (text().encode("utf-16"), "Save it as CSV in UTF-8"),
        (b"PK\3\4\0\0\xff", "is a workbook"),
        ("user,mcs\n1,2", "no header"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(content, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_a_misspelt_column_is_pointed_out(tmp_path):
    with pytest.warns(tg.EstimationWarning, match="'mcs_tabel' is not used. If it is mcs_table"):
        read(tmp_path, text().replace("mcs_table", "mcs_tabel"))
