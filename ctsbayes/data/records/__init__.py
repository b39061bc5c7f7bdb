"""NONMEM-style dosing and sampling records: the one reader, from a table to columns of numbers to events."""
