"""The model that a result stores in its attributes."""

from gmmf.errors import ModelError
from gmmf.model.fields import parse_toml
from gmmf.model.model import Model, from_fields


def from_result(text: str, origin: str) -> Model:
    """Parse the model stored in a result, whose paths the user did not choose.

    gmmf stores parameter values inline, and each table's file with its SHA-256. Such a table is read only
    when it is needed, and only if the digest matches. A stored model that names a file otherwise is refused.
    """
    try:
        fields = parse_toml(text)
    except ModelError as error:
        raise ModelError(f"{origin}: {error}") from None
    for section in ("parameters", "tables"):
        entries = fields.get(section)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if isinstance(entry, dict) and (
                isinstance(entry.get("values"), str) or ("file" in entry and not entry.get("sha256"))
            ):
                raise ModelError(
                    f"{origin}: {section}.{name} names a file in a way that gmmf never stores, so the file "
                    "is not read. Give the result as it was."
                )
    return from_fields(fields, origin)
