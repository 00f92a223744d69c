"""A whole study is imported by a table, session by session."""

import shutil

import pytest

from tests.importing.running import Folder, imported
from tests.importing.scanner import Scanner
from tests.running import snapshot, table


def visit(source, folder, person, date="20200102", flip=6):
    scanner = Scanner(source / folder)
    scanner.rng.random(sum(folder.encode()))  # so that each visit has images of its own
    return scanner.echoes("gre", scanner.noise(3, 5), flip, PatientID=person, StudyDate=date)


def study(source, *options):
    return imported(source, "--study", source.with_name("study.tsv"), *options)


def rows(source):
    drafted = table(source.with_name("study.tsv"))
    return [(row["folder"], row["participant"], row["session"]) for row in drafted]


def sessions(result):
    return sorted(str(path.parent.relative_to(result.root)) for path in result.root.rglob("anat"))


@pytest.fixture
def source(tmp_path):
    source = tmp_path / "export"
    visit(source, "Quimby/later", "a", "20210102")
    visit(source, "Quimby/sooner", "a")
    visit(source, "=Zelda", "b")
    return source


@pytest.mark.parametrize("packed", [False, True])
def test_a_drafted_table_imports_all_and_no_name_enters_the_dataset(source, packed):
    if packed:
        source = source.with_name(shutil.make_archive(source, "zip", source).rpartition("/")[2])
    study(source).assert_refused("Add --draft", code=2)
    assert not study(source, "--draft").root.exists()
    assert rows(source) == [
        ("'=Zelda", "sub-01", "ses-01"),
        ("Quimby/sooner", "sub-02", "ses-01"),
        ("Quimby/later", "sub-02", "ses-02"),
    ]
    assert "3 ready" in study(source, "--dry-run").text
    result = study(source)
    assert "Session 3 of 3" in result.text and "3 imported" in result.text
    assert sessions(result) == ["sub-01/ses-01", "sub-02/ses-01", "sub-02/ses-02"]
    for path in filter(lambda path: path.is_file(), result.root.rglob("*")):
        assert not any(word in path.read_bytes() for word in (b"Quimby", b"Zelda", b"20210102"))


def test_a_bad_session_stops_no_other_and_a_rerun_adds_what_is_new(source):
    lost = visit(source, "broken", "c")[7]
    content = lost.read_bytes()
    lost.unlink()
    study(source, "--draft")
    result = study(source)
    result.assert_refused("a slice is missing", "3 imported", "reasons above: broken")
    before = snapshot(result.root / "sub-02")

    lost.write_bytes(content)
    visit(source, "Quimby/latest", "a", "20220102")
    assert "Not in the table: Quimby/latest" in study(source, "--dry-run").text
    study(source, "--draft")
    assert rows(source)[-1] == ("Quimby/latest", "sub-02", "ses-03")
    result = study(source)
    assert result.code == 0 and "3 already there, 2 imported" in result.text
    assert before.items() <= snapshot(result.root / "sub-02").items()


def test_a_table_from_a_spreadsheet_skips_series_and_passes_over_folders(tmp_path):
    source = tmp_path / "export"
    Folder(source / "a u\u0308").add("gre").add("swi", voxel=1)
    Folder(source / "pilot").add("gre")
    Folder(source / "clinical").add("localizer")
    text = "\ufeffFolder;Participant;Skip;X\r\na ü;sub-P7;2.0;30\r\npilot;;;\r\nclinical;P8\r\n\r\n"
    (tmp_path / "study.tsv").write_text(text)
    result = study(source)
    assert "1 imported, 1 without scans for maps" in result.text
    assert result.names("echo-1") == ["sub-P7_echo-1_MEGRE"]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("folder\tparticipant\na\t0_1", "'0_1' is no label"),
        ("folder\tparticipant\n../a\t01", "must lie within the source"),
        ("folder\tparticipant\na\t01\nb\t01", "sub-01 has several rows"),
        ("folder\tparticipant\tskip\na\t01\tall", "series numbers under skip"),
        ("a\t01", "no line names the columns"),
        ("folder\tparticipant\nabsent\t01", "reasons above: absent"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, lines, words):
    Folder(tmp_path / "export/a").add("gre")
    (tmp_path / "study.tsv").write_text(lines)
    result = study(tmp_path / "export")
    assert result.code and words in result.text and not result.root.exists()


def test_the_table_stays_out_of_the_dataset_and_the_source(source):
    for place in (source, source.with_name("raw") / "code"):
        result = imported(source, "--study", place / "study.tsv", "--draft")
        result.assert_refused("study.tsv: lies in the", code=2)


def test_a_draft_joins_neither_a_group_of_people_nor_anonymised_ones(tmp_path):
    source = tmp_path / "export"
    for folder, person in {"a": "ANON", "b": "ANON", "ill/c": "3", "ill/d": "4"}.items():
        visit(source, folder, person)
    study(source, "--draft")
    assert [row[1:] for row in rows(source)] == [(f"sub-0{k}", "") for k in (1, 2, 3, 4)]


def test_a_rerun_notices_other_rules_and_labels(tmp_path):
    source, labels = tmp_path / "export", tmp_path / "study.tsv"
    Folder(source / "a").add("gre")
    labels.write_text("folder\tparticipant\na\t01")
    assert "1 imported" in study(source).text
    changed = imported(source, "--study", labels, rules={"gre": {"FlipAngle": 9}})
    changed.assert_refused("exists with other content", code=73)
    labels.write_text("folder\tparticipant\na\t1")
    study(source).assert_refused("in the dataset already, as", "sub-01")
