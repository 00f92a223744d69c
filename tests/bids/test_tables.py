import pytest

from bids_jtvmpm.bids.tables import label_in, read_table
from bids_jtvmpm.errors import InputError

ROWS = [
    {"participant_id": "sub-01", "scan_site": "Köln"},
    {"participant_id": "sub-02", "scan_site": ""},
]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    return read_table(tmp_path / "table", ["participant_id"], ["scan_site"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tscan_site\nsub-01\tKöln\nsub-02\tn/a\n",
        '"","participant_id","scan.site"\n"1","sub-01","Köln"\n"2","sub-02",NA\n',
        '"participant_id" "scan_site"\n"1" "sub-01" "Köln"\n"2" "sub-02" NA\n',
        "sep=;\r\nOur study;\r\n Participant ID ;Scan site\r\nsub-01 ; Köln\r\n;\r\nsub-02",
        'scan-site,participant_id,\rKöln,sub-01,"two\rlines"\r,sub-02,\r',
    ],
)
def test_tables_as_people_save_them_are_read_and_extended_alike(tmp_path, text, encoding):
    table = read(tmp_path, text, encoding)
    added = {"participant_id": "sub-03", "scan_site": "=Århus, 2"}
    table.append([added])
    again = read_table(table.path, ["participant_id"])
    assert [{key: cells[key] for key in added} for _, cells in again.rows] == [*ROWS, added]
    assert table.path.read_bytes().startswith(text.encode(encoding))


def test_a_stray_quote_swallows_no_row(tmp_path):
    table = read(tmp_path, 'participant_id\tscan_site\na\t"x\nb\ty\nc\tz"\n')
    assert [cells["participant_id"] for _, cells in table.rows] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id\tscan_site\n", "no line names"),
        ("participant_id\tscansites\n", "Name it scan_site"),
        ("participant_id\tscan site\tScan_Site\n", "two columns"),
        ("participant_id,scan_site\nsub-01,Bonn, west\n", "line 2 has more cells"),
        ("participant_id\tscan_site\nsub-01;Bonn\n", "line 2 is not separated"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_label_is_found_without_its_prefix_or_zeros_but_never_guessed():
    cells = "sub-01", "SUB-01", "01", "1", "1.0", "sub-1", "02", "2"
    found = [label_in(cell, "sub", ["01", "02", "002"]) for cell in cells]
    assert found == ["01"] * 5 + [None, "02", None]
