"""Where a report may go. This is light to import."""

from ... import storage
from ...errors import SettingsError, printable, writing
from ...storage.atomic import check_writable
from ...storage.ownership import Claim, InputFiles, claim
from ...storage.seal import is_edited

_SIGN = b'<meta name="generator" content="ppsd run report">'  # as in templates/page.html


def _is_report(location: str) -> bool:
    is_signed = not storage.is_folder(location) and _SIGN in storage.read_ranges(location, [(0, 1000)])[0]
    return is_signed and not is_edited(location)


def claim_page(location: str, overwrite: bool, inputs: InputFiles) -> Claim:
    """A rerun replaces its own report if nobody has edited it, and nothing else unasked."""
    if not location.lower().endswith((".html", ".htm")):
        raise SettingsError(f"{printable(location)}: a report's name must end in .html")
    check_writable(location)
    with writing(location):
        return claim(location, _is_report, overwrite=overwrite, role=inputs.role_of(location))
