"""`sample`: every sample's fields, inputs and noise."""
