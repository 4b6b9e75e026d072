"""Validate the numpydoc of the public functions and classes."""

import inspect
import sys

from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import ppsd_dask
from ppsd_dask.api.keywords import FileKeywords, ImageKeywords

# A summary stands beside the opening quotes, and needs neither an extended summary nor See Also.
# numpydoc takes Other Parameters for unknown ones, so `faults_of` compares those with the keywords' types.
_NOT_CHECKED = {"GL01", "ES01", "SA01", "PR02"}
_KEYWORDS = {
    "ppsd_dask.restore": ImageKeywords.__annotations__.keys(),
    "ppsd_dask.restore_files": FileKeywords.__annotations__.keys() - ImageKeywords.__annotations__.keys(),
}


def public_objects() -> dict[str, object]:
    found = {f"ppsd_dask.Restoration.{name}": getattr(ppsd_dask.Restoration, name) for name in ("encode", "save")}
    for module in (ppsd_dask, ppsd_dask.analysis):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: each for name, each in found.items() if callable(each)}


def faults_of(name: str, value: object) -> list[str]:
    sections, allowed = NumpyDocString(inspect.getdoc(value) or ""), set(_NOT_CHECKED)
    if inspect.isclass(value) and issubclass(value, Exception):
        return [text for code, text in validate(name)["errors"] if code not in {*allowed, "EX01"}]
    if sections["Attributes"]:  # Users get such an object, and do not call its class.
        allowed.add("PR01")
    faults = [text for code, text in validate(name)["errors"] if code not in allowed]
    if not (sections["Raises"] or sections["Attributes"]):
        faults.append("No Raises section found")
    told = {word for each in sections["Parameters"] + sections["Other Parameters"] for word in each.name.split(", ")}
    told, keywords = {each.lstrip("*") for each in told}, set(_KEYWORDS.get(name, ()))
    faults += [f"Keyword {each} is not documented" for each in keywords - told]
    return faults + [f"Unknown parameter {each}" for each in told - keywords - set(inspect.signature(value).parameters)]


if __name__ == "__main__":
    lines = [f"{name}: {fault}" for name, value in public_objects().items() for fault in faults_of(name, value)]
    sys.exit("\n".join(lines) or None)
