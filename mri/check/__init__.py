"""The gate, which alone decides what is reported, with what error, and whether that is all.

Start with `gate`. It is given T and arrays, and it imports no finder.
"""
