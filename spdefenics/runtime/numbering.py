"""The former name of `Layout`."""

from spdefenics.runtime.layout import Layout

Numbering = Layout
