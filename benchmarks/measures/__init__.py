"""Each measure of the default method, beside a careful FEniCSx loop that takes the same steps.

    python -m measures [NAME ...]      prints the table's rows as JSON

Each module's `rows()` yields a label, and the CPU µs of a sample and step for the loop and for us.
"""
