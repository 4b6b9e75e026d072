"""The table and the page that an evaluation or a benchmark leaves. This is light to import."""

import os

from .. import storage
from ..errors import SettingsError, printable, writing
from ..storage.atomic import check_writable
from ..storage.ownership import Claim, InputFiles, claim, nothing_is_ours

Name = str | os.PathLike[str]


def claim_outputs(*names: Name | None, overwrite: bool, inputs: InputFiles) -> list[Claim | None]:
    """Before the work, so that none of it is lost to a name that cannot be written."""
    claims: list[Claim | None] = []
    for name in names:
        if name is None:
            claims.append(None)
            continue
        location = storage.normalise(name)
        if location in ("", "-") or location.endswith("/"):
            raise SettingsError(f"{printable(location)!r}: a table or a report needs a file's name")
        if any(each and os.path.realpath(each.location) == os.path.realpath(location) for each in claims):
            raise SettingsError(f"{printable(location)}: cannot be both the table and the report")
        check_writable(location)
        with writing(location):
            claims.append(claim(location, nothing_is_ours, overwrite=overwrite, role=inputs.role_of(location)))
    return claims
