"""The codecs that a Zarr store may use. Others, such as pickle, could run code as a chunk is decoded."""

import json
from collections.abc import Iterator
from typing import Any

from gmmf.errors import DataError

METADATA_FILES = (".zarray", ".zmetadata", "zarr.json")
_ALLOWED = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "base64", "bitround", "cast_value", "categorize", "delta", "fixedscaleoffset", "packbits"),
    *("quantize", "scale_offset", "shuffle", "transpose"),
    *("bytes", "endian", "json2", "msgpack2", "sharding_indexed", "vlen-array", "vlen-bytes", "vlen-utf8"),
}


def check_codecs(document: bytes, origin: str) -> None:
    """Refuse a metadata file that names a codec which is not known to be safe."""
    try:
        names = list(_codec_names(json.loads(document)))
    except ValueError:
        return  # Zarr has the same parser, so it will find no codec here either.
    except RecursionError:
        raise DataError(f"{origin}: its metadata is nested too deeply. Write the store again.") from None
    for name in names:
        if str(name).removeprefix("numcodecs.") not in _ALLOWED:
            raise DataError(
                f"{origin}: it uses the codec {name!r:.60}, which could run code. "
                "Store numbers and text with one of Zarr's usual compressors instead."
            )


def _codec_names(metadata: Any) -> Iterator[Any]:
    """Yield every codec's name in the metadata of an array, a consolidated group or a sharding codec."""
    if not isinstance(metadata, dict):
        return
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        codecs = metadata.get(key) or []
        for codec in codecs if isinstance(codecs, list) else [codecs]:
            if not isinstance(codec, dict):
                yield codec
                continue
            yield from (codec[field] for field in ("id", "name") if field in codec)
            if isinstance(configuration := codec.get("configuration"), dict):
                # In format 3, the configuration of a numcodecs codec can carry an id of its own.
                if "id" in configuration:
                    yield configuration["id"]
                yield from _codec_names(configuration)
    yield from _codec_names(metadata.get("consolidated_metadata"))
    if isinstance(members := metadata.get("metadata"), dict):
        for name, member in members.items():
            if not name.endswith(".zattrs"):
                yield from _codec_names(member)
