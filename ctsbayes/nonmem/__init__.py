"""A NONMEM run to model text, parameters and data. Nothing in a control stream is ever executed."""
