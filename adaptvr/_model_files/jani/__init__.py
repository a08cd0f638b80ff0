"""The reader of JANI files that hold a DTMC or a CTMC."""
