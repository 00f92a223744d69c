"""Where an atlas lies, and what its regions are called."""

import importlib.util
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bids_jtvmpm.anatomy.templates import spaces
from bids_jtvmpm.anatomy.templates.label_names import matched, read_names, table_beside
from bids_jtvmpm.anatomy.templates.references import read_labels, region_names
from bids_jtvmpm.errors import InputError
from tests import toy

NAMES = {1: "Left Pole, anterior", 20: "Vermis"}


@pytest.mark.parametrize(
    "text",
    [
        "Index\tName\n1\tLeft Pole, anterior\n20\tVermis",
        " name \t index \r\n Left Pole, anterior \t 1.0 \r\n   \r\n\t\r\nVermis\t20\r\n",
        'index,name,color\n1,"Left Pole, anterior",red\n,,\n20, Vermis,blue\n',
        "My atlas;\n\nINDEX;NAME\n1,0;Left Pole, anterior\n20;Vermis\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_untidy_tables_give_the_same_names(tmp_path, text, encoding):
    (path := tmp_path / "names.tsv").write_bytes(text.encode(encoding))
    assert read_names(path) == NAMES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\tPole\n", "no line names"),
        ("index\tname\n1.5\tPole\n", "line 2 has the index '1.5'"),
        ("index;name\n1.000;Pole\n", "plain whole number"),
        ("index,name\n1,Pole, anterior\n", "more cells"),
        ("index\tname\n1\tPole\n1\tVermis\n", "line 3 gives index 1 a second name"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, words):
    (path := tmp_path / "names.tsv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_names(path)


def test_a_table_that_counts_from_zero_never_swaps_the_sides():
    assert matched({0: "Left A", 1: "Right A"}, 2, None) == {1: "Left A", 2: "Right A"}
    assert matched({0: "Background", 1: "Left A"}, 2, None)[1] == "Left A"
    with pytest.raises(InputError, match="swapped"):
        matched({0: "Left A", 1: "Right A"}, 1, None)


def test_a_table_is_inherited_from_its_own_atlas_only(tmp_path):
    for name in ("dseg", "tpl-X_dseg", "tpl-X_atlas-A_dseg", "tpl-X_atlas-B_desc-c_dseg"):
        (tmp_path / f"{name}.tsv").touch()
    assert table_beside(tmp_path / "tpl-X_res-2_atlas-A_dseg.nii.gz").stem == "tpl-X_atlas-A_dseg"
    assert table_beside(tmp_path / "tpl-X_res-2_atlas-B_dseg.nii.gz") is None
    assert table_beside(tmp_path / "tpl-Y_dseg.nii.gz") is None


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("tpl-MNIPediatricAsym_cohort-1_atlas-A_dseg", "MNIPediatricAsym:cohort-1"),
        ("atlas-A_space-MNIPediatricAsym+1_dseg", "MNIPediatricAsym:cohort-1"),
        ("sub-01_space-MNI152NLin6Asym_dseg", "MNI152NLin6Asym"),
        ("sub-01_space-T1w_dseg", None),
        ("sub-01_dseg", None),
        ("aal", spaces.BUILT_IN_SPACE),
    ],
)
def test_the_name_of_an_atlas_tells_its_space(tmp_path, monkeypatch, name, wanted):
    monkeypatch.setattr(spaces, "find_space", lambda spec, flag: spec)
    toy.save(path := tmp_path / f"{name}.nii.gz", toy.WHITE)
    assert spaces.find_atlas(str(path)).space == wanted


@pytest.mark.parametrize(
    ("atlas", "count", "expected"),
    [
        ("HOCPA", 48, {1: "Frontal Pole", 48: "Occipital Pole"}),
        ("HOCPAL", 96, {1: "Left Frontal Pole", 14: "Right Precentral Gyrus"}),
        ("HOSPA", 21, {1: "Left Cerebral White Matter", 21: "Right Accumbens"}),
    ],
)
def test_harvard_oxford_gets_templateflows_names(tmp_path, monkeypatch, atlas, count, expected):
    """The tables are the real ones, which the client ships; the image is a stand-in."""
    conf = Path(importlib.util.find_spec("templateflow").origin).parent / "conf"
    with zipfile.ZipFile(next(conf.glob("*.zip"))) as skeleton:
        skeleton.extractall(tmp_path, [name for name in skeleton.namelist() if "atlas-HO" in name])
    toy.save(image := tmp_path / "sub-01_dseg.nii.gz", np.arange(count + 1).reshape(-1, 1, 1))

    def fetch(flag, template, atlas, suffix, desc, extension=None):
        name = f"tpl-{template}_atlas-{atlas}{f'_desc-{desc}' if desc else ''}_dseg.tsv"
        return next(tmp_path.rglob(name), None) if extension else image

    monkeypatch.setattr(spaces, "fetch", fetch)
    found = spaces.find_atlas(f"{atlas}:desc-th25")
    names = region_names(found, image, np.unique(read_labels(image).data).tolist())
    assert names.keys() >= set(range(1, count + 1))
    assert names.items() >= expected.items()


def test_a_table_is_found_where_templateflow_spells_it_otherwise(monkeypatch):
    listed = {"CerebA": Path("names.tsv")}
    monkeypatch.setattr(spaces, "fetch", lambda *_, atlas, **__: listed.get(atlas))
    assert spaces._table("MNI152NLin2009cSym", {"atlas": "CerebrA"}) == Path("names.tsv")


def test_a_template_without_a_brain_mask_is_refused_for_that(monkeypatch):
    monkeypatch.setattr(spaces, "fetch", lambda *_, suffix, **__: {"T1w": Path()}.get(suffix))
    with pytest.raises(InputError, match="has no brain mask"):
        spaces.find_space("MNI152NLin2009bAsym")
