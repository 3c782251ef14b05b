"""Turn the bytes of a user's file into text."""

import logging

logging.getLogger("bs4").addHandler(logging.NullHandler())  # it would remark on empty data


def decoded(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252, and drop a byte-order mark."""
    from bs4 import UnicodeDammit  # slow to import

    return UnicodeDammit(data, user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
