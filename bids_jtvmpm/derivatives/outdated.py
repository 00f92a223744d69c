"""Tell from an acquisition's ``_qc.json`` whether the release that made it had a known fault."""

from ..pipeline.results import Record

_RENEW = "Renew them with --overwrite."


def _floor_overstated(qc: Record) -> bool:
    """Release 0.2.0 took L from the moments of air, or from the user unchecked.

    The unbiased values of ``loglin`` rest on that L too, though its maps do not.
    """
    corrected = qc["Settings"]["likelihood"] in ("auto", "chi")
    return corrected and any((count or 1) > 1 for count in qc["Fit"]["Channels"].values())


def _sigma_from_anatomy(qc: Record) -> bool:
    """Release 0.2.0 took anatomy for noise in single echoes with no air."""
    return "Lambda" in qc["Fit"] and any(
        row["SigmaSource"] == "spatial differences" and row["ChannelsSource"] != "air"
        for row in qc["Protocol"]
    )


def known_faults(qc: Record) -> list[str]:
    """Return a sentence for each fault that these maps may have, with its remedy."""
    if qc.get("Version") != "0.2.0":
        return []
    faults = []
    if _floor_overstated(qc):
        faults.append(
            "Release 0.2.0 may have over-corrected the noise floor of these maps, which raises "
            f"R2* and MTsat of accelerated scans. {_RENEW}"
        )
    if _sigma_from_anatomy(qc):
        faults.append(f"Release 0.2.0 may have smoothed these maps far too much. {_RENEW}")
    return faults
