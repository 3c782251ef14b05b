"""Turn the bytes of a user's file into text."""

import math


def decoded(data: bytes) -> str | None:
    """Decode UTF-8, UTF-16 or Windows-1252, and drop a byte-order mark. None means no text."""
    import charset_normalizer

    encodings = ["utf_8", "utf_16", "cp1252"]
    readings = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    # Windows' code page comes last: by its looks alone, UTF-8 with ∂ or − can pass for it.
    best = min(readings, key=lambda reading: reading.encoding == "cp1252", default=None)
    return None if best is None else str(best).lstrip("\ufeff")
