"""Pictures of results, drawn with matplotlib alone and with no display."""
