"""The schemes, one a file. Each composes the parts that a `System` offers."""
