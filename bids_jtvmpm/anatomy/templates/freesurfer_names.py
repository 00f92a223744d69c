"""The names of the labels in FreeSurfer's ``aseg``, ``aparc+aseg`` and ``wmparc`` images."""

import re
from pathlib import Path

_FILES = re.compile(r"(?<![a-z])(aparc[\w.+]*)?aseg(?![a-z])|wmparc")
_MIDLINE = {
    14: "3rd-Ventricle", 15: "4th-Ventricle", 16: "Brain-Stem", 24: "CSF", 72: "5th-Ventricle",
    77: "WM-hypointensities", 80: "non-WM-hypointensities", 85: "Optic-Chiasm",
    251: "CC_Posterior", 252: "CC_Mid_Posterior", 253: "CC_Central", 254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}  # fmt: skip
# The label on the left, and that on the right.
_PAIRED = {
    "Cerebral-White-Matter": (2, 41), "Cerebral-Cortex": (3, 42), "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44), "Cerebellum-White-Matter": (7, 46), "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49), "Caudate": (11, 50), "Putamen": (12, 51), "Pallidum": (13, 52),
    "Hippocampus": (17, 53), "Amygdala": (18, 54), "Accumbens-area": (26, 58),
    "VentralDC": (28, 60), "vessel": (30, 62), "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79), "UnsegmentedWhiteMatter": (5001, 5002),
}  # fmt: skip
# The parcels of Desikan et al. 2006 and of Destrieux et al. 2010, in the order of their labels.
_DESIKAN = """
unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal
lingual medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
supramarginal frontalpole temporalpole transversetemporal insula
"""
_DESTRIEUX = """
Unknown G_and_S_frontomargin G_and_S_occipital_inf G_and_S_paracentral G_and_S_subcentral
G_and_S_transv_frontopol G_and_S_cingul-Ant G_and_S_cingul-Mid-Ant G_and_S_cingul-Mid-Post
G_cingul-Post-dorsal G_cingul-Post-ventral G_cuneus G_front_inf-Opercular G_front_inf-Orbital
G_front_inf-Triangul G_front_middle G_front_sup G_Ins_lg_and_S_cent_ins G_insular_short
G_occipital_middle G_occipital_sup G_oc-temp_lat-fusifor G_oc-temp_med-Lingual G_oc-temp_med-Parahip
G_orbital G_pariet_inf-Angular G_pariet_inf-Supramar G_parietal_sup G_postcentral G_precentral
G_precuneus G_rectus G_subcallosal G_temp_sup-G_T_transv G_temp_sup-Lateral G_temp_sup-Plan_polar
G_temp_sup-Plan_tempo G_temporal_inf G_temporal_middle Lat_Fis-ant-Horizont Lat_Fis-ant-Vertical
Lat_Fis-post Medial_wall Pole_occipital Pole_temporal S_calcarine S_central S_cingul-Marginalis
S_circular_insula_ant S_circular_insula_inf S_circular_insula_sup S_collat_transv_ant
S_collat_transv_post S_front_inf S_front_middle S_front_sup S_interm_prim-Jensen
S_intrapariet_and_P_trans S_oc_middle_and_Lunatus S_oc_sup_and_transversal S_occipital_ant
S_oc-temp_lat S_oc-temp_med_and_Lingual S_orbital_lateral S_orbital_med-olfact S_orbital-H_Shaped
S_parieto_occipital S_pericallosal S_postcentral S_precentral-inf-part S_precentral-sup-part
S_suborbital S_subparietal S_temporal_inf S_temporal_sup S_temporal_transverse
"""
# By the first label: how the names begin, and the parcels.
_PARCELLATIONS = {
    1000: ("ctx-lh-", _DESIKAN), 2000: ("ctx-rh-", _DESIKAN),
    3000: ("wm-lh-", _DESIKAN), 4000: ("wm-rh-", _DESIKAN),
    11100: ("ctx_lh_", _DESTRIEUX), 12100: ("ctx_rh_", _DESTRIEUX),
}  # fmt: skip


def freesurfer_names(image: Path) -> dict[int, str]:
    """Return the names by label if the image is named as FreeSurfer's are, and else none."""
    if not _FILES.search(image.name):
        return {}
    names = dict(_MIDLINE)
    for name, (left, right) in _PAIRED.items():
        names |= {left: f"Left-{name}", right: f"Right-{name}"}
    for first, (prefix, parcels) in _PARCELLATIONS.items():
        names |= {label: prefix + name for label, name in enumerate(parcels.split(), first)}
    return names
